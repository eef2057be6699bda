package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func listTar(archive []byte) (listing []string) {
	entries := tar.NewReader(must(gzip.NewReader(bytes.NewReader(archive))))
	for {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return listing
		}
		info := must(header, err).FileInfo()
		listing = append(listing, fmt.Sprintf("%s %v %d %s", header.Name, info.Mode(), info.ModTime().Unix(),
			must(io.ReadAll(entries))))
	}
}

func listZip(archive []byte) (listing []string) {
	for _, entry := range must(zip.NewReader(bytes.NewReader(archive), int64(len(archive)))).File {
		listing = append(listing, fmt.Sprintf("%s %v %d %s", entry.Name, entry.Mode(), entry.Modified.Unix(),
			must(io.ReadAll(must(entry.Open())))))
	}
	return listing
}

func TestArchivesOweNothingToTheOrderOfFilesOrTheTimeZone(t *testing.T) {
	files := []file{{"triggerd", []byte("program"), true}, {"deploy/unit", []byte("text"), false}}
	want := []string{"v/deploy/unit -rw-r--r-- 1700000000 text", "v/triggerd -rwxr-xr-x 1700000000 program"}
	modified := time.Unix(1700000000, 0)
	for system, kind := range map[string]struct {
		name string
		list func([]byte) []string
	}{"linux": {"v.tar.gz", listTar}, "windows": {"v.zip", listZip}} {
		name, archive, err := pack(target{os: system}, "v", files, modified)
		if diff := cmp.Diff(want, kind.list(must(archive, err))); diff != "" || name != kind.name {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
		slices.Reverse(files)
		_, again, err := pack(target{os: system}, "v", files, modified.In(time.FixedZone("east", 7200)))
		if !bytes.Equal(archive, must(again, err)) {
			t.Errorf("%s differs the second time", name)
		}
	}
}

func TestChoosingTargets(t *testing.T) {
	if got := must(chooseTargets(nil)); len(got) != 6 {
		t.Errorf("by default: got %v", got)
	}
	got := must(chooseTargets([]string{"windows/arm64", "linux/amd64"}))
	if fmt.Sprint(got) != "[linux/amd64 windows/arm64]" {
		t.Errorf("got %v", got)
	}
	if _, err := chooseTargets([]string{"linux"}); err == nil {
		t.Error("accepted a target with no architecture")
	}
}
