// Package msk lets the Kafka kinds sign in to Amazon MSK with AWS credentials. Importing it links the AWS SDK.
package msk

import (
	"cmp"

	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/auth/mskiam"
	"github.com/triggerd/triggerd/daemon/builtin/internal/awsconfig"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/internal/daemon/kinds/awskeys"
)

// Provider serves the mechanism `AWS_MSK_IAM`, and the key `sasl.aws`.
func Provider() kafka.Provider { return kafka.Provider(signin.NewProvider("msk", mechanism)) }

func mechanism(r signin.Request) (sasl.Mechanism, error) {
	config, err := awsconfig.From(*cmp.Or(r.AWS, new(awskeys.Credentials)), "sasl.aws.")
	if err != nil {
		return nil, err
	}
	config.Logger = r.Logger
	return mskiam.New(config)
}
