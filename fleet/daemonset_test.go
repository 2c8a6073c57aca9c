package fleet_test

import (
	"os"
	"slices"
	"testing"

	"gopkg.in/yaml.v3"
)

func decode(t *testing.T, path string, v any) {
	data, err := os.ReadFile(path)
	if err == nil {
		err = yaml.Unmarshal(data, v)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// The image's tests run it as the manifest says. This ties the pod to the same terms.
func TestThePodGetsWhatSONiCGivesTheContainer(t *testing.T) {
	var manifest struct{ Container struct{ Volumes []string } }
	decode(t, "../docker/manifest.json", &manifest)
	var set struct {
		Spec struct {
			Template struct {
				Spec struct {
					HostNetwork bool `yaml:"hostNetwork"`
					Containers  []struct {
						Security struct{ Privileged bool } `yaml:"securityContext"`
						Mounts   []struct {
							Name     string
							Path     string `yaml:"mountPath"`
							ReadOnly bool   `yaml:"readOnly"`
						} `yaml:"volumeMounts"`
					}
					Volumes []struct {
						Name string
						Host struct{ Path string } `yaml:"hostPath"`
					}
				}
			}
		}
	}
	decode(t, "daemonset.yaml", &set)
	pod := set.Spec.Template.Spec
	if !pod.HostNetwork || len(pod.Containers) != 1 || !pod.Containers[0].Security.Privileged {
		t.Fatalf("want one privileged container on the host's network, got %+v", pod)
	}
	sources := map[string]string{}
	for _, volume := range pod.Volumes {
		sources[volume.Name] = volume.Host.Path
	}
	var got []string
	for _, mount := range pod.Containers[0].Mounts {
		got = append(got, sources[mount.Name]+":"+mount.Path+map[bool]string{true: ":ro", false: ":rw"}[mount.ReadOnly])
	}
	if want := append([]string{"/var/run/redis:/var/run/redis:rw"}, manifest.Container.Volumes...); !slices.Equal(got, want) {
		t.Errorf("got mounts %q, want %q", got, want)
	}
}
