# shellcheck shell=bash disable=SC2154 # `build` comes from bench/run
# Starts servers on loopback for one suite, and stops them when it ends. A server is known by its
# name, and keeps its files in $work/NAME.

declare -A port_of pid_of export_of
work=$(mktemp -d "${BENCH_DIR:-$build}/bench-XXXXXX")
runtime=$(mktemp -d /dev/shm/strided-bench-XXXXXX)

clean_up() {
    local pid
    for pid in $(jobs -p); do
        kill -KILL "$pid"
        wait "$pid"
    done 2>/dev/null || true
    rm -rf "$work" "$runtime"
}
trap clean_up EXIT

# Prints a port that nothing uses, below those that the kernel hands out.
free_port() {
    local port
    while port=$((20000 + RANDOM % 12000)); grep -qs ":$(printf %04X "$port") " /proc/net/tcp{,6}; do
        continue
    done
    echo "$port"
}

# start NAME PORT COMMAND...: returns once it listens.
start() {
    local name=$1 port=$2
    shift 2
    mkdir -p "$work/$name"
    "$@" >"$work/$name/log" 2>&1 &
    pid_of[$name]=$! port_of[$name]=$port
    await_port "$name" "$port"
}

await_port() {
    local deadline=$((SECONDS + 60))
    until grep -q "0100007F:$(printf %04X "$2") 00000000:0000 0A" /proc/net/tcp; do
        if ! kill -0 "${pid_of[$1]}" 2>/dev/null || ((SECONDS > deadline)); then
            die "$1 did not start: $(cat "$work/$1/log")"
        fi
        sleep 0.02
    done
}

# alias_of NAME SERVER EXPORT: another export of a server that runs, under a name of its own.
alias_of() {
    pid_of[$1]=${pid_of[$2]} port_of[$1]=${port_of[$2]}
    use_export "$1" "$3"
    ln -s "$2" "$work/$1"
}

# use_export NAME EXPORT: in place of "vol".
use_export() {
    export_of[$1]=$2
}

# memory_mib NAME FIELD: a figure of /proc/PID/status.
memory_mib() {
    awk -v field="$2:" '$1 == field { printf "%.1f", $2 / 1024 }' "/proc/${pid_of[$1]}/status"
}

# Makes $work/pki, once.
make_certificates() {
    local new=(openssl req -x509 -newkey rsa:2048 -nodes -days 2) pki=$work/pki
    [[ -d $pki ]] && return
    mkdir "$pki"
    "${new[@]}" -subj /CN=ca -keyout "$pki/ca-key.pem" -out "$pki/ca-cert.pem"
    "${new[@]}" -subj /CN=localhost -addext basicConstraints=CA:FALSE -CA "$pki/ca-cert.pem" \
        -CAkey "$pki/ca-key.pem" -keyout "$pki/server-key.pem" -out "$pki/server-cert.pem"
} 2>/dev/null

# start_strided NAME [KEY=VALUE...]: a new pool with no volume. The keys are the locals below.
start_strided() {
    local name=$1 ram=1G journal=1G log='' member=d0 member_size=8G speed=hdd server_lines='' sections=''
    local folder=$work/$name port control
    shift
    (($# == 0)) || local "$@"
    port=$(free_port) control=$port
    while ((control == port)); do control=$(free_port); done
    mkdir "$folder"
    truncate -s "$journal" "$folder/ssd"
    truncate -s +16M "$folder/ssd"
    truncate -s "$member_size" "$folder/d0"
    [[ ! $log ]] || truncate -s "$log" "$folder/log.img"
    cat >"$folder/conf" <<END
[server]
nbd = 127.0.0.1:$port
control = 127.0.0.1:$control
secret-file = secret
runtime-dir = $runtime/$name
$server_lines
[journal]
devices = ssd
size = $journal
[cache default]
ram = $ram
${log:+devices = log.img}
[rank r0]
raid = jbod
devices = $member
speed = $speed
$sections
END
    "$build/strided" format -c "$folder/conf" >/dev/null
    start "$name" "$port" "$build/strided" serve -c "$folder/conf"
    await_port "$name" "$control"
}

# control NAME WORD...
control() {
    "$build/stridectl" -c "$work/$1/conf" "${@:2}" >/dev/null
}

# start_nbdkit NAME SIZE ARGUMENT...: its file plugin, on a new image.
start_nbdkit() {
    local name=$1 port
    port=$(free_port)
    mkdir "$work/$name"
    truncate -s "$2" "$work/$name/image"
    start "$name" "$port" nbdkit -f -i 127.0.0.1 -p "$port" file "$work/$name/image" "${@:3}"
}

# start_qemu NAME SIZE ARGUMENT...
start_qemu() {
    local name=$1 port
    port=$(free_port)
    mkdir "$work/$name"
    truncate -s "$2" "$work/$name/image"
    start "$name" "$port" qemu-nbd -t -e 128 -b 127.0.0.1 -p "$port" -x vol -f raw "${@:3}" \
        "$work/$name/image"
}

# Prints qemu-nbd's best way to do I/O here; many containers forbid io_uring.
qemu_aio() {
    if qemu-io -r -f raw -i io_uring -c quit "$0" 2>/dev/null; then echo io_uring; else echo threads; fi
}

# load NAME KEY=VALUE...
load() {
    "$build/bench/load" "port=${port_of[$1]}" "pid=${pid_of[$1]}" "export=${export_of[$1]:-vol}" "${@:2}"
}

# Puts what a server has written on its disk, so that its background work slows no other.
settle() {
    if [[ -e $work/$1/conf ]]; then
        control "$1" drain
    elif [[ -e $work/$1/image ]]; then
        sync "$work/$1/image"
    fi
}

# fill NAME KEY=VALUE...: writes the whole export.
fill() {
    load "$1" once=1 writes=100 block=1M depth=8 flush=1G "${@:2}" >/dev/null
    settle "$1"
}

# warm NAME KEY=VALUE...: reads the whole export.
warm() {
    load "$1" once=1 block=1M depth=4 "${@:2}" >/dev/null
}

# add_volume NAME SIZE: creates "vol" on a strided, and fills it.
add_volume() {
    control "$1" volume create vol "$2"
    fill "$1"
}
