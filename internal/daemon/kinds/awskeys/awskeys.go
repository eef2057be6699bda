// Package awskeys declares the keys for AWS credentials, which every kind that uses AWS shares. It links no SDK, so a
// kind can declare them in a program that was built without one. Package awsconfig puts them to use.
package awskeys

// Credentials says whom to act as.
//
//nolint:lll // A tag cannot be wrapped.
type Credentials struct {
	Region          string `key:"region,nonempty" doc:"The AWS region, if neither the address nor AWS_REGION gives it."`
	AccessKeyID     string `key:"access_key_id,nonempty" doc:"An access key to use in place of the default credentials."`
	SecretAccessKey string `key:"secret_access_key,secret,nonempty" doc:"The secret of that key."`
	SessionToken    string `key:"session_token,secret" doc:"The token of that key, if it is temporary."`
	Profile         string `key:"profile,nonempty" doc:"A profile of the shared AWS files, in place of AWS_PROFILE."`
	RoleARN         string `key:"role_arn,nonempty" doc:"A role to assume."`
	ExternalID      string `key:"external_id,secret,nonempty" doc:"The external ID that the role's trust policy asks for."`
	STSEndpoint     string `key:"sts_endpoint,nonempty" doc:"The URL at which to assume the role, if not the region's own."`
}
