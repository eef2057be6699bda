package kafka_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// takeLoss returns the next message, which must report the loss of a range of offsets.
func (r *reader) takeLoss(offsets string) *producer.Message {
	r.t.Helper()
	var report *producer.Message
	eventually(r.t, func() error {
		if _, err := r.Backlog(r.t.Context()); err != nil {
			return err
		}
		r.pollBriefly()
		if len(r.waiting) == 0 {
			return errNotYet
		}
		report = r.take(1)[0]
		return nil
	})
	checkError(r.t, report.Defect, "lost from partition "+report.Lane, "offsets "+offsets+",")
	r.awaitWarning("offsets " + offsets + ",")
	return report
}

// commitFirst has the group commit the first n records, and leave.
func (s *stream) commitFirst(n int) {
	s.t.Helper()
	r := s.open()
	r.settle(acked, r.take(n)...)
	r.close()
}

func TestRecordsDeletedUnreadAreReportedBeforeTheSurvivors(t *testing.T) {
	s := anyStream(t, 1)
	dead := s.withDeadLetters()
	s.fill(0, 10)
	s.commitFirst(3)
	s.DeleteRecords(s.topic, 0, 8)

	r := s.open()
	first := r.takeLoss("3 to 7")
	check(t, "survivors", places(r.take(2)), []string{"0/8", "0/9"})
	r.close()
	s.checkCommitted(offsets{0: 3})

	r = s.open()
	again := r.takeLoss("3 to 7")
	check(t, "the report's ID after a restart", again.ID, first.ID)
	survivors := r.take(2)
	r.settle(rejected, again)
	s.awaitCommitted(offsets{0: 8})
	r.settle(acked, survivors...)
	r.awaitBacklog(0, true)
	check(t, "records in the dead-letter topic", s.Ends(dead), offsets{})
}

func TestAStreamIsNotCaughtUpUntilTheLossOfAllItsBacklogIsReported(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 10)
	s.commitFirst(3)
	s.DeleteRecords(s.topic, 0, 10)
	r := s.open()
	report := r.takeLoss("3 to 9")
	r.awaitBacklog(1, false)
	r.settle(rejected, report)
	r.awaitBacklog(0, true)
	s.checkCommitted(offsets{0: 10})
}

func TestRecordsDeletedDuringBackPressureAreReported(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	r := s.open()
	r.settle(acked, r.take(1)...)
	r.Pause()
	s.fill(0, 4)
	r.pollBriefly() // drops what a fetch that was under way has brought
	s.DeleteRecords(s.topic, 0, 4)
	r.Resume()
	// The client may still have fetched them in time. Either way, each offset is accounted for once.
	if first := r.take(1)[0]; first.Defect != nil {
		checkError(t, first.Defect, "offsets 1 to 3,")
		check(t, "the rest", places(r.take(1)), []string{"0/4"})
	} else {
		check(t, "the rest", places(r.take(3)), []string{"0/2", "0/3", "0/4"})
	}
}

func TestFailedRecordsThatAreThenDeletedAreReported(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 3)
	r := s.open()
	held := r.take(3)
	s.DeleteRecords(s.topic, 0, 2)
	r.settle(failed, held...)
	r.settle(rejected, r.takeLoss("0 to 1"))
	r.settle(acked, r.take(1)...)
	r.awaitBacklog(0, true)
}

func TestLossIsReportedOfAPartitionThatNeverHadACommit(t *testing.T) {
	s := anyStream(t, 1)
	s.config.Checkpoints = new(checkpoint.Memory)
	s.open().close()
	s.fill(0, 5)
	s.DeleteRecords(s.topic, 0, 5)
	r := s.open()
	r.settle(rejected, r.takeLoss("0 to 4"))
	r.awaitBacklog(0, true)
}

func TestWhatANewGroupNeverHadAndAbortedRecordsAreNoLoss(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 3)
	s.DeleteRecords(s.topic, 0, 2)
	s.begin("aborted").end(kgo.TryAbort)
	s.fill(0, 1)
	r := s.open()
	got := r.take(2)
	check(t, "bodies", bodies(got), []string{"2", "0"})
	r.settle(acked, got...)
	r.awaitBacklog(0, true)
	check(t, "diagnosis", r.Diagnose(), producer.Diagnosis{})
}
