# shellcheck shell=bash disable=SC2154 # `work` and `build` come from bench/run
# Cached I/O beside nbdkit and qemu-nbd, each in the two set-ups that win some case. All honour
# FLUSH and FUA on the same disk, and all keep answered writes through a kill -9.

declare -A cases=(
    [read-4k-q1]="depth=1"
    [read-4k-q8]="depth=8"
    [read-4k-q64]="depth=64"
    [read-4k-q8-c8]="depth=8 connections=8"
    [read-4k-q1-c64]="depth=1 connections=64"
    [read-64k-q16]="depth=16 block=64K"
    [read-1m-q8]="depth=8 block=1M"
    [write-4k-q1]="depth=1 writes=100"
    [write-4k-q64]="depth=64 writes=100"
    [write-1m-flushed]="depth=8 writes=100 block=1M sequential=1 flush=64"
    [fua-4k-q1]="depth=1 writes=100 fua=1"
    [fua-4k-q32]="depth=32 writes=100 fua=1"
    [mixed-4k-q32]="depth=32 writes=30"
    [mixed-4k-q4-c64]="depth=4 writes=30 connections=64"
    [tls-read-4k-q1]="tls=1 depth=1"
    [tls-read-4k-q64]="tls=1 depth=64"
    [tls-read-1m-q8]="tls=1 depth=8 block=1M"
    [tls-write-4k-q64]="tls=1 depth=64 writes=100"
)
wanted "${!cases[@]}" || return 0

size=256M
make_certificates
start_strided strided sections=$'[tls]\nmode = on\nverify-peer = no\ncertificates = ../pki'
add_volume strided $size
warm strided
start_nbdkit nbdkit $size --tls=on --tls-certificates="$work/pki"
start_nbdkit nbdkit-1-thread $size --tls=on --tls-certificates="$work/pki" --threads=1
start_qemu qemu-nbd $size --cache=writeback --aio="$(qemu_aio)"
start_qemu qemu-nbd-threads $size --cache=writeback --aio=threads
start_qemu qemu-nbd-tls $size --cache=writeback --aio="$(qemu_aio)" --tls-creds=tls \
    --object "tls-creds-x509,id=tls,endpoint=server,verify-peer=off,dir=$work/pki"
for server in nbdkit nbdkit-1-thread qemu-nbd qemu-nbd-threads; do
    fill $server
done
fill qemu-nbd-tls tls=1
port=$(free_port)
start floor "$port" "$build/bench/floor" "$port" $size

# Reads come first, while every server's cache is as the fill left it.
for name in $(printf '%s\n' "${!cases[@]}" | sort -V | awk '/read/; !/read/ { rest = rest " " $0 } END { print rest }'); do
    case $name in
    tls-*) others="qemu-nbd-tls" ;;
    read-*) others="qemu-nbd qemu-nbd-threads floor" ;;
    *) others="qemu-nbd qemu-nbd-threads" ;;
    esac
    read -ra words <<<"${cases[$name]}"
    compare "$name" "strided nbdkit nbdkit-1-thread $others" "${words[@]}"
done
