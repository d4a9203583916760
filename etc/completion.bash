# shellcheck shell=bash
# Completion for strided and stridectl. Options and commands come from the programs' own help, and
# names from the server, so there is no list here to keep up to date.

_strided_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$*" -- "${COMP_WORDS[COMP_CWORD]}")
    [[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null
}

_strided_options() {
    "$@" --help 2>/dev/null | grep -oE -- '--[a-z][a-z-]+'
}

_strided() {
    local program=$1 current=$2 previous=$3
    if ((COMP_CWORD == 1)); then
        _strided_offer --help --version "$("$program" --help | awk '/^  [a-z]/ { print $1 }')"
    elif [[ $previous == --raid ]]; then
        _strided_offer jbod raid0 raid1 raid10 raid5 raid6
    elif [[ $current == -* ]]; then
        _strided_offer --help "$(_strided_options "$program" "${COMP_WORDS[1]}")"
    fi
}

_stridectl() {
    local program=$1 current=$2 previous=$3 words=() options=() at word
    for ((at = 1; at < COMP_CWORD; at++)); do
        word=${COMP_WORDS[at]}
        case $word in
        --json | --force) ;;
        --tls) options+=("$word") ;;
        -*)
            # Bash splits HOST:PORT and --option=value into several words.
            [[ ${COMP_WORDS[at + 1]} != = ]] || at=$((at + 1))
            at=$((at + 1))
            ((at < COMP_CWORD)) || return 0
            options+=("$word" "${COMP_WORDS[at]/#\~/$HOME}")
            while [[ ${COMP_WORDS[at + 1]:-} == : ]]; do
                options[-1]+=:${COMP_WORDS[at + 2]:-}
                at=$((at + 2))
            done
            ;;
        *) words+=("$word") ;;
        esac
    done
    local ask=("$program" "${options[@]}" --timeout 1s)

    if [[ $current == -* ]]; then
        _strided_offer "$(_strided_options "$program")"
    elif [[ $previous == = || $current == = ]]; then
        return 0
    elif ((${#words[@]} == 0)); then
        _strided_offer "$("$program" --help | awk '/^  [a-z]/ && $1 !~ /^(auth|cd|quit)$/ { print $1 }')"
    elif ((${#words[@]} == 1)); then
        _strided_offer "$("$program" --help |
            awk -v group="${words[0]}" '/^  [a-z]/ && $1 == group && $2 ~ /^[a-z]+$/ { print $2 }')"
    elif ((${#words[@]} == 2)) && [[ ${words[0]} =~ ^(volume|cache|rank|client)$ &&
        ! ${words[1]} =~ ^(list|create|add)$ ]]; then
        _strided_offer "$("${ask[@]}" "${words[0]}" list 2>/dev/null | awk 'NR > 1 { print $1 }')"
    elif [[ ${words[1]} =~ ^(set|create|clone)$ ]]; then
        _strided_offer "$("${ask[@]}" help "${words[@]:0:2}" 2>/dev/null |
            sed -n 's/^  \([a-z-]*=\).*/\1/p')"
    fi
}

complete -o default -F _strided strided
complete -o default -F _stridectl stridectl
