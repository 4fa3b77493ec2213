// Go's own kinds of types and stacks, to trace.
package main

import (
	"os"
	"sync"
)

type Request struct {
	Path string
	Size uint32
	Next *Request
}

var served = 41

//go:noinline
func handle(request *Request, name string, depth int) (int, bool) {
	served += len(request.Path) - len(name)
	return depth - 8, true
}

//go:noinline
func (request *Request) Describe() string {
	return request.Path[1:]
}

// Its frames are large, so the runtime moves the stack several times on the way down.
//
//go:noinline
func nest(depth int) int {
	var room [64]int
	room[depth%64] = depth
	if depth == 1 {
		return os.Getppid() * 0
	}
	return nest(depth-1) + room[depth%64]/depth
}

func main() {
	request := &Request{Path: "/first", Size: 300, Next: &Request{Path: "/second"}}
	handle(request, "client", 3)
	request.Describe()
	var all sync.WaitGroup
	for _, word := range os.Args[1:] {
		all.Add(1)
		go func(depth int) {
			nest(depth)
			all.Done()
		}(map[string]int{"deep": 200, "shallow": 2}[word])
	}
	all.Wait()
}
