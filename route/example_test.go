package route_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

func ExampleField() {
	name := &route.Field{Name: "key", Concurrent: true, Read: func(in route.Input, values *route.Values) {
		values.AddBytes(in.Message.Key)
	}}
	size := &route.Field{Name: "size", Concurrent: true, Read: func(in route.Input, values *route.Values) {
		values.AddNumber(float64(len(in.Message.Body)))
	}}
	tags := &route.Field{Name: "tags", Concurrent: true, Read: func(in route.Input, values *route.Values) {
		list, _ := in.Message.Header("tags")
		for tag := range bytes.FieldsSeq(list) {
			values.AddBytes(tag)
		}
	}}
	subscribers := []string{"small tables", "large files", "drafts", "urgent", "tagged"}
	index := route.NewIndex([]route.Route{
		route.All(name.HasSuffix(".csv", ".tsv"), size.Between(0, 1000)),
		size.Between(1001, math.Inf(1)),
		name.Contains("/drafts/"),
		tags.Equals("urgent"),
		tags.Exists(),
	})

	positions, _ := index.Match(nil, &producer.Message{
		Key:     []byte("sales/march.csv"),
		Body:    []byte("day,total"),
		Headers: []producer.Header{{Name: "tags", Value: []byte("finance urgent")}},
	})
	slices.Sort(positions)
	for _, at := range positions {
		fmt.Println(subscribers[at])
	}
	// Output:
	// small tables
	// urgent
	// tagged
}

func ExampleTable() {
	topic := &route.Field{Name: "topic", Concurrent: true, Read: func(in route.Input, values *route.Values) {
		values.AddText(in.Message.Topic)
	}}
	var empty *route.Table
	before := empty.With([]route.Entry{{ID: 0, Route: topic.Equals("orders")}}, nil)
	after := before.With([]route.Entry{{ID: 1, Route: topic.HasPrefix("ord")}}, []int{0})

	var matcher route.Matcher
	in := route.Input{Message: &producer.Message{Topic: "orders"}}
	fmt.Println(matcher.Match(nil, before, in))
	fmt.Println(matcher.Match(nil, after, in))
	// Output:
	// [0] <nil>
	// [1] <nil>
}
