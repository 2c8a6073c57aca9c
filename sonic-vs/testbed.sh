# shellcheck shell=bash disable=SC2154 # run.sh sets here, engine, image, target and prism
# The testbed's parts, for run.sh. As in SONiC's own tests, the namespace NAME-sw
# is the switch, and the eth0 of NAME-srvI is cabled to its port Ethernet(4*I).

# BMv2's ports: the host side of EthernetN is N, and the switch side is N + fixed_port.
fixed_port=256 cpu_port=510
hosts=(0 1 2 3)
name=prism-vs$$
dir=$(mktemp -d "${TMPDIR:-/tmp}/prism-vs.XXXXXX")
processes=() namespaces=() containers=()

tear_down() {
	local status=$? each
	set +e
	trap '' INT TERM HUP
	((status == 0)) || tail -n 15 "$dir"/*.log >&2
	for each in "${processes[@]}"; do
		kill -KILL "$each"
		wait "$each"
	done 2>/dev/null
	for each in "${containers[@]}"; do "$engine" rm --force "$each" >/dev/null; done
	for each in "${namespaces[@]}"; do ip netns delete "$each"; done
	rm -rf "$dir"
}
trap tear_down EXIT
trap 'exit 130' INT TERM HUP

# start LOG HOST COMMAND... runs a command in the background until tear_down.
start() {
	ip netns exec "$name-$2" "${@:3}" >"$dir/$1.log" 2>&1 &
	processes+=($!)
}

# await WHAT COMMAND... repeats a command until it succeeds.
await() {
	local deadline=$((SECONDS + 180)) each
	until "${@:2}" >/dev/null 2>&1; do
		((SECONDS < deadline)) || fail "gave up waiting for $1"
		for each in "${processes[@]}"; do
			kill -0 "$each" 2>/dev/null || fail "a process ended during the wait for $1"
		done
		sleep 0.1
	done
}

has_key() { [[ $(redis-cli -s "$dir/redis/redis.sock" -n "$1" EXISTS "$2") == 1 ]]; }

# cable HOST LINK HOST LINK joins two links, which then send only what a wire can carry.
cable() {
	ip -n "$name-$1" link add "$2" type veth peer name "$4" netns "$name-$3"
	while (($# > 0)); do
		ip netns exec "$name-$1" ethtool -K "$2" tx off >/dev/null
		if [[ $2 != eth0 && $2 != Ethernet* ]]; then # bare wire, on which the kernel must stay silent
			ip netns exec "$name-$1" tee "/proc/sys/net/ipv6/conf/$2/disable_ipv6" <<<1 >/dev/null
			ip -n "$name-$1" link set "$2" arp off
		fi
		[[ $2 == Ethernet* ]] || ip -n "$name-$1" link set "$2" up
		shift 2
	done
}

# add_host I LINK makes host I, and cables it to a link of the switch.
add_host() {
	local host=srv$1
	ip netns add "$name-$host"
	namespaces+=("$name-$host")
	if [[ $target == bmv2 ]]; then
		cable "$host" eth0 sw "front$1"
		cable sw "back$1" sw "$2"
	else
		cable "$host" eth0 sw "$2"
	fi
	ip -n "$name-$host" address add "10.0.$1.2/24" dev eth0
	ip -n "$name-$host" route add default via "10.0.$1.1"
	(($1 == 0)) || start "s$1" "$host" /usr/bin/python3 "$here/server.py" "s$1"
}

start_sonic_vs() {
	local i
	"$engine" image inspect "$image" >/dev/null || fail "$engine has no image $image: load docker-sonic-vs.gz first"
	# An idle container owns the namespace, because only links that exist when the switch starts become ports.
	"$engine" run --detach --name "$name-sw" --network none --entrypoint sleep "$image" infinity >/dev/null
	containers=("$name-sw")
	ip netns attach "$name-sw" "$("$engine" inspect --format '{{.State.Pid}}' "$name-sw")"
	namespaces+=("$name-sw")
	cable sw eth0 sw management # the router's MAC is that of eth0
	for i in "${hosts[@]}"; do add_host "$i" "eth$((i + 1))"; done

	mkdir "$dir/redis"
	"$engine" run --detach --name "$name" --privileged --network "container:$name-sw" \
		--volume "$dir/redis:/var/run/redis" --volume "$here/config_db.json:/prism.json:ro" "$image" >/dev/null
	containers=("$name" "${containers[@]}")
	await "the switch's ports" has_key 0 PORT_TABLE:PortInitDone
	"$engine" exec "$name" sonic-cfggen -j /prism.json --write-to-db
}

start_standin() {
	local i
	ip netns add "$name-sw"
	namespaces+=("$name-sw")
	for i in "${hosts[@]}"; do add_host "$i" "Ethernet$((4 * i))"; done

	install -D -m 644 "$here/../scripts/database_config.json" "$dir/redis/sonic-db/database_config.json"
	start redis sw redis-server --port 0 --unixsocket "$dir/redis/redis.sock" --save '' --dir "$dir" --notify-keyspace-events AKE
	await Redis test -S "$dir/redis/redis.sock"
	start standin sw /usr/bin/python3 "$here/standin.py" "$dir/redis/redis.sock" "$here/config_db.json"
	await "the configuration" has_key 4 CONFIG_DB_INITIALIZED
}

start_prism() {
	local i ports=() agent=("$prism" agent --state-dir "$dir/state")
	ip netns exec "$name-sw" tee /proc/sys/net/ipv4/ip_forward <<<1 >/dev/null
	ip netns exec "$name-sw" sh -c 'echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter' >/dev/null
	if [[ $target == bmv2 ]]; then
		for i in "${hosts[@]}"; do
			ports+=(--interface "$((4 * i))@front$i" --interface "$((4 * i + fixed_port))@back$i")
		done
		start bmv2 sw simple_switch_grpc --no-p4 --device-id 1 "${ports[@]}" \
			-- --grpc-server-addr "unix:$dir/bmv2.sock" --cpu-port "$cpu_port"
		await BMv2 test -S "$dir/bmv2.sock"
		start agent sw "${agent[@]}" --target "unix://$dir/bmv2.sock"
	else
		start agent sw "${agent[@]}"
	fi
	await "the agent" "$prism" show status --check
}
