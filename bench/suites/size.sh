# shellcheck shell=bash disable=SC2154 # the variables come from bench/run and servers.sh
# What space in use costs in RAM and at the start. It is allocated with zeros, so no data is moved.

wanted in-use || return 0

restart_and_report() {
    local began
    kill "${pid_of[pool]}"
    wait "${pid_of[pool]}"
    began=${EPOCHREALTIME/./}
    start pool "${port_of[pool]}" "$build/strided" serve -c "$work/pool/conf"
    say "$(printf '  %-40s %7s MiB resident, ready in %5d ms' "$1" "$(memory_mib pool VmRSS)" \
        $(((${EPOCHREALTIME/./} - began) / 1000)))"
    until control pool status 2>/dev/null; do sleep 0.02; done
}

# allocate VOLUME GIB [KEY=VALUE]
allocate() {
    control pool volume create "$1" "$2G" "${@:3}"
    seq -f 'write -q -z %gG 1G' 0 $(($2 - 1)) |
        qemu-io -t writeback -f raw "nbd://127.0.0.1:${port_of[pool]}/$1" >/dev/null
}

gib=$((quick ? 64 : 1024))
start_strided pool ram=64M journal=256M member_size=12T
say $'\n'"size/in-use: a rank of 12 TiB"
restart_and_report "empty"
allocate first $gib
restart_and_report "$gib GiB in use"
allocate second $((7 * gib))
restart_and_report "$((8 * gib)) GiB in use"
allocate packed $gib compress=lz4
restart_and_report "and $gib GiB of a compressed volume"
