package pgtest

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

const crashSignal = syscall.SIGQUIT

// An account is the user that runs the server. Nil is the current one.
type account struct{ uid, gid int }

// serverAccount picks another user under root, which PostgreSQL refuses to run as.
func serverAccount() (*account, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	found, err := user.Lookup("postgres")
	if err != nil {
		if found, err = user.Lookup("nobody"); err != nil {
			return nil, errors.New("PostgreSQL cannot run as root, and there is no user postgres or nobody")
		}
	}
	uid, uidErr := strconv.Atoi(found.Uid)
	gid, gidErr := strconv.Atoi(found.Gid)
	return &account{uid, gid}, errors.Join(uidErr, gidErr)
}

// adopt gives the account a folder and a file in it, and lets it pass through the folder's parent.
func (a *account) adopt(dir, file string) error {
	if a == nil {
		return nil
	}
	parent, err := os.Stat(filepath.Dir(dir))
	if err != nil {
		return err
	}
	return errors.Join(os.Chmod(filepath.Dir(dir), parent.Mode()|0o011),
		os.Chown(dir, a.uid, a.gid), os.Chown(file, a.uid, a.gid))
}

func (a *account) attributes() *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Pdeathsig: crashSignal}
	if a != nil {
		attributes.Credential = &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.gid)}
	}
	return attributes
}
