package protobufjson

import (
	"strings"

	"github.com/bufbuild/protocompile"
	_ "google.golang.org/genproto/googleapis/type/calendarperiod" // for commonImport
	_ "google.golang.org/genproto/googleapis/type/color"          // for commonImport
	_ "google.golang.org/genproto/googleapis/type/date"           // for commonImport
	_ "google.golang.org/genproto/googleapis/type/datetime"       // for commonImport
	_ "google.golang.org/genproto/googleapis/type/dayofweek"      // for commonImport
	_ "google.golang.org/genproto/googleapis/type/decimal"        // for commonImport
	_ "google.golang.org/genproto/googleapis/type/expr"           // for commonImport
	_ "google.golang.org/genproto/googleapis/type/fraction"       // for commonImport
	_ "google.golang.org/genproto/googleapis/type/interval"       // for commonImport
	_ "google.golang.org/genproto/googleapis/type/latlng"         // for commonImport
	_ "google.golang.org/genproto/googleapis/type/localized_text" // for commonImport
	_ "google.golang.org/genproto/googleapis/type/money"          // for commonImport
	_ "google.golang.org/genproto/googleapis/type/month"          // for commonImport
	_ "google.golang.org/genproto/googleapis/type/phone_number"   // for commonImport
	_ "google.golang.org/genproto/googleapis/type/postaladdress"  // for commonImport
	_ "google.golang.org/genproto/googleapis/type/quaternion"     // for commonImport
	_ "google.golang.org/genproto/googleapis/type/timeofday"      // for commonImport
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoregistry"
)

// confluentImports declare what decoding needs of the files that come with Confluent's serializers. meta.proto has only
// custom options.
var confluentImports = map[string]string{
	"confluent/meta.proto":          "",
	"confluent/types/decimal.proto": `import public "confluent/type/decimal.proto";`,
	"confluent/type/decimal.proto": `package confluent.type;
		message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }`,
	"confluent/type/variant.proto": `package confluent.type; message Variant { bytes metadata = 1; bytes value = 2; }`,
}

// commonImport returns a file that serializers do not register, or else the error. The compiler has those below
// google/protobuf itself.
func commonImport(name string, otherwise error) (protocompile.SearchResult, error) {
	if text, ok := confluentImports[name]; ok {
		return new(fileParser).parse(name, `syntax = "proto3";`+text)
	}
	file, err := protoregistry.GlobalFiles.FindFileByPath(name)
	if err != nil || !strings.HasPrefix(name, "google/type/") {
		return protocompile.SearchResult{}, otherwise
	}
	return protocompile.SearchResult{Proto: protodesc.ToFileDescriptorProto(file)}, nil
}
