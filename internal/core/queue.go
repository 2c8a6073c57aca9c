package core

// queue is a FIFO. The zero queue is empty.
type queue[T any] struct {
	items []T
}

func (q *queue[T]) len() int    { return len(q.items) }
func (q *queue[T]) push(item T) { q.items = append(q.items, item) }
func (q *queue[T]) head() T     { return q.items[0] }

func (q *queue[T]) pop() T {
	var zero T
	item := q.items[0]
	q.items[0] = zero
	if q.items = q.items[1:]; len(q.items) == 0 && cap(q.items) > 1024 {
		q.items = nil
	}
	return item
}
