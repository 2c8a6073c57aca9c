# Apply with: prism apply prism.yaml
vips:
  web: {address: 10.200.0.1, port: 80}
  api:
    address: 2001:db8:200::1
    port: 443
    mode: vxlan
    vni: 5000
    return_path: direct
    idle_timeout: 3600
    advertise: true
pools:
  web:
    health_check: http
    health_path: /healthz
    dips:
      s1: {address: 10.0.1.2, port: 8080, weight: 2}
      s2: {address: 10.0.2.2, port: 8080}
      s3: {address: 10.0.3.2, port: 8080, admin_status: drain}
  api:
    dips:
      10.8.0.2: {}
      10.8.0.3: {}
global:
  tunnel_source: 10.1.0.1
  nat_exempt: [10.9.0.0/16, 192.0.2.0/24]
ports:
  Ethernet4: {id: 2}
