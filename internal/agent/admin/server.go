package admin

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"time"
)

// maxRequest is well above the largest configuration that Preview can be given.
const maxRequest = 64 << 20

// Serve answers on l until ctx ends, and closes it.
func Serve(ctx context.Context, l net.Listener, b Backend) error {
	mux := http.NewServeMux()
	stream(mux, "connections", func(ctx context.Context, r request, send func([]Connection) error) error {
		return b.Connections(ctx, r.Filter, send)
	})
	answer(mux, "bins", func(ctx context.Context, r request) ([]Bin, error) { return b.Bins(ctx, r.Name) })
	answer(mux, "trace", func(ctx context.Context, r request) (Trace, error) { return b.Trace(ctx, r.Name, r.Client) })
	answer(mux, "doctor", func(ctx context.Context, _ request) ([]Finding, error) { return b.Doctor(ctx) })
	answer(mux, "preview", func(ctx context.Context, r request) (Preview, error) { return b.Preview(ctx, r.Rows) })
	answer(mux, "cheapest", func(ctx context.Context, r request) ([]string, error) { return b.Cheapest(ctx, r.Name, r.Count) })

	server := &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		BaseContext:       func(net.Listener) context.Context { return ctx },
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(l); ctx.Err() == nil {
		return err
	}
	return nil
}

// stream serves a call that has any number of values.
func stream[T any](mux *http.ServeMux, name string, run func(context.Context, request, func(T) error) error) {
	mux.HandleFunc("POST /"+name, func(w http.ResponseWriter, r *http.Request) {
		out := json.NewEncoder(w)
		var args request
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&args)
		if err == nil {
			err = run(r.Context(), args, func(v T) error {
				if err := out.Encode(reply[T]{Value: v}); err != nil {
					return err
				}
				return http.NewResponseController(w).Flush()
			})
		}
		last := reply[T]{Done: true}
		if err != nil {
			last.Error = err.Error()
		}
		_ = out.Encode(last) // fails only if the client has gone
	})
}

// answer serves a call that has one value.
func answer[T any](mux *http.ServeMux, name string, run func(context.Context, request) (T, error)) {
	stream(mux, name, func(ctx context.Context, r request, send func(T) error) error {
		v, err := run(ctx, r)
		if err != nil {
			return err
		}
		return send(v)
	})
}
