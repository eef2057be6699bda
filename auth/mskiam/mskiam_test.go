package mskiam_test

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/triggerd/triggerd/auth/mskiam"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
)

func TestMain(m *testing.M) { os.Exit(sqstest.Main(m)) }

// host is only signed, and never dialled.
const host = "b-1.shop.abc123.c2.kafka.ap-south-1.amazonaws.com"

var must = readertest.Must

func signIn(t *testing.T, mechanism *mskiam.Mechanism) (fields map[string]string) {
	t.Helper()
	_, message, err := mechanism.Authenticate(t.Context(), host+":9098")
	must(t, err)
	must(t, json.Unmarshal(message, &fields))
	return fields
}

func TestTheSignatureIsTheOneThatTheSDKWouldMake(t *testing.T) {
	mechanism, err := mskiam.New(sqstest.Credentials())
	must(t, err)
	fields := signIn(t, mechanism)
	at, err := time.Parse("20060102T150405Z", fields["x-amz-date"])
	must(t, err)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet,
		"kafka://"+host+"/?Action=kafka-cluster%3AConnect&X-Amz-Expires=900", nil)
	must(t, err)
	const emptyHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	signed, _, err := v4.NewSigner().PresignHTTP(t.Context(),
		aws.Credentials{AccessKeyID: "testing", SecretAccessKey: "hunter2"}, request, emptyHash, "kafka-cluster",
		"ap-south-1", at)
	must(t, err)
	if !strings.HasSuffix(signed, "X-Amz-Signature="+fields["x-amz-signature"]) {
		t.Errorf("sent %v, and the SDK signs %s", fields, signed)
	}
}

func TestARoleThatIsRefusedIsAProblemUntilItIsAssumed(t *testing.T) {
	sts := sqstest.Start(t)
	config := sqstest.Credentials()
	config.RoleARN, config.STSEndpoint = "arn:aws:iam::123456789012:role/reader", sts.URL
	mechanism, err := mskiam.New(config)
	must(t, err)

	sts.Refuse("", sqstest.Answer{Status: http.StatusForbidden, Body: []byte(
		"<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>")})
	_, _, err = mechanism.Authenticate(t.Context(), host+":9098")
	readertest.WantError(t, err, "AssumeRole", "AccessDenied")
	if problems := mechanism.Diagnose().Problems; len(problems) != 1 || strings.Contains(problems[0], "hunter2") {
		t.Errorf("the problems are %q", problems)
	}

	sts.SetFault(nil)
	readertest.Eventually(t, func() error { // The SDK remembers a refusal for a few seconds.
		_, _, err := mechanism.Authenticate(t.Context(), host+":9098")
		return err
	})
	first, second := signIn(t, mechanism), signIn(t, mechanism)
	token := first["x-amz-security-token"]
	if token == "" || token != second["x-amz-security-token"] || len(mechanism.Diagnose().Problems) > 0 {
		t.Errorf("signed in with %v and %v, and the diagnosis is %+v", first, second, mechanism.Diagnose())
	}
}
