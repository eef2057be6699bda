package budget_test

import (
	"math/rand/v2"
	"testing"

	"github.com/triggerd/triggerd/budget"
)

const size = 64 << 20

func openShares(b *budget.Budget, count int) (shares []*budget.Share) {
	for range count {
		shares = append(shares, b.Share())
	}
	return shares
}

// fill has a share take all that it is allowed, until that stops growing.
func fill(s *budget.Share, most int) (held int) {
	for limit := s.Limit(0, most); limit > held; limit = s.Limit(held, most) {
		held = limit
	}
	return held
}

func TestABusyShareGrowsToItsOwnLimitAmongManyIdleOnes(t *testing.T) {
	shares := openShares(budget.New(size), 5000)
	if held := fill(shares[0], size/4); held != size/4 {
		t.Errorf("it holds %d bytes, want %d", held, size/4)
	}
}

func TestStuckSharesLeaveEveryOtherItsEqualPart(t *testing.T) {
	b := budget.New(size)
	for i, s := range openShares(b, 100) {
		if held := fill(s, size); held < size/2/100 {
			t.Fatalf("share %d got %d bytes", i, held)
		}
	}
	if b.Held() > size {
		t.Errorf("together they hold %d bytes of %d", b.Held(), size)
	}
}

func TestLimitsNeverAddUpToMoreThanTheBudget(t *testing.T) {
	b, random := budget.New(size), rand.New(rand.NewPCG(1, 2))
	shares, limits := openShares(b, 20), make([]int, 20)
	for range 100_000 {
		i := random.IntN(len(shares))
		held := limits[i]
		if random.IntN(4) == 0 {
			held = random.IntN(held + 1)
		}
		limits[i] = shares[i].Limit(held, size)
		sum := 0
		for _, limit := range limits {
			sum += limit
		}
		if sum > size {
			t.Fatalf("the limits add up to %d: %v", sum, limits)
		}
	}
}

func TestWhatIsGivenBackCanBeBorrowedAgain(t *testing.T) {
	b := budget.New(size)
	first, loan := b.Borrow(size)
	share := b.Share()
	fill(share, size)
	short, second := b.Borrow(size)
	if short >= first || short == 0 {
		t.Errorf("with all lent, a loan has %d bytes, and before that %d", short, first)
	}
	for range 2 {
		share.Close()
		loan.Return()
		second.Return()
	}
	share.Limit(size, size)
	if b.Held() != 0 {
		t.Errorf("%d bytes are still held", b.Held())
	}
	if again, _ := b.Borrow(size); again != first {
		t.Errorf("a loan has %d bytes, want %d", again, first)
	}
}

func TestNoBudgetImposesNoLimit(t *testing.T) {
	var none *budget.Budget
	bytes, loan := none.Borrow(size)
	defer loan.Return()
	if limit := budget.FromContext(t.Context()).Limit(size, size); limit != size || bytes != size {
		t.Errorf("the limit is %d and the loan %d, want %d", limit, bytes, size)
	}
}
