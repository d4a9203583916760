# shellcheck shell=bash disable=SC2154 # `round_ms` comes from bench/run
# The resident memory of a server with `ram = 64M`, from idle to the worst that clients can do.

wanted resident || return 0

report() {
    say "$(printf '  %-58s %7s MiB' "$1" "$(memory_mib strided "$2")")"
}

# with_idle_clients LABEL COUNT KEY=VALUE...: reports while they are connected.
with_idle_clients() {
    load strided "connections=$2" ms=0 hold-ms=1000 "${@:3}" >/dev/null &
    until "$build/stridectl" -c "$work/strided/conf" client list | (($(grep -cw vol) >= $2)); do
        kill -0 $! 2>/dev/null || die "the idle clients could not connect"
    done
    report "$1" VmRSS
    wait $!
}

make_certificates
start_strided strided ram=64M journal=256M \
    sections=$'[tls]\nmode = on\nverify-peer = no\ncertificates = ../pki'
control strided volume create vol 64T
say $'\n'"memory/resident: ram = 64M, a journal of 256M, a volume of 64 TiB"
report "after the start" VmRSS
with_idle_clients "with 1,000 idle connections" 1000
with_idle_clients "with 1,000 idle TLS connections" 1000 tls=1
fill strided span=512M
warm strided span=512M
report "with the cache full" VmRSS
load strided span=512M writes=100 depth=64 "ms=$((4 * round_ms))" >/dev/null
report "peak, under 4 KiB random writes" VmHWM
load strided span=512M writes=50 block=32M depth=4 connections=16 "ms=$round_ms" >/dev/null
report "peak, with 16 clients at four 32 MiB requests each" VmHWM
