# shellcheck shell=bash disable=SC2154 # the variables come from bench/run and servers.sh
# Cached reads over iSCSI beside tgt, which reads a file in the page cache: once with its default
# of 16 I/O threads, and once with the single one that can be faster on few cores.

wanted read-4k-q1 read-4k-q32 read-4k-q128 read-64k-q16 read-1m-q8 || return 0

PATH=$PATH:/usr/sbin
command -v tgtd >/dev/null || die "tgtd is missing; make bench installs it"
size=256M
target=iqn.2026-12.internal.strided:vol

# start_tgt NAME ARGUMENT...: its control socket lies in its folder, apart from the system's tgtd.
start_tgt() {
    local port admin=(tgtadm --lld iscsi --tid 1) deadline=$((SECONDS + 10))
    local -x TGT_IPC_SOCKET=$runtime/$1
    port=$(free_port)
    start "$1" "$port" tgtd -f -C "$port" --iscsi "portal=127.0.0.1:$port" "${@:2}"
    admin+=(-C "$port")
    until "${admin[@]}" --mode target --op new --targetname $target 2>/dev/null; do
        ((SECONDS < deadline)) || die "$1 takes no commands: $(cat "$work/$1/log")"
        sleep 0.05
    done
    "${admin[@]}" --mode logicalunit --op new --lun 1 --backing-store "$work/image"
    "${admin[@]}" --mode target --op bind --initiator-address 127.0.0.1
}

# read_at_random SERVER BLOCK DEPTH
read_at_random() {
    local port=${port_of[$1]} lun=1
    [[ $1 != strided ]] || port=$portal lun=0
    "$build/bench/iscsi_load" "$target" "$port" "${pid_of[$1]}" $lun "$size" "$2" "$3" "$round_ms"
}

portal=$(free_port)
start_strided strided "server_lines=iscsi = 127.0.0.1:$portal"
add_volume strided $size
warm strided
head -c $size /dev/urandom >"$work/image"
sync "$work/image"
start_tgt tgt
start_tgt tgt-1-thread --nr_iothreads 1

for load in 4k-q1 4k-q32 4k-q128 64k-q16 1m-q8; do
    measurer=read_at_random compare "read-$load" "strided tgt tgt-1-thread" "${load%-q*}" "${load#*-q}"
done
