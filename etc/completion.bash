# shellcheck shell=bash
# Completion for strided and stridectl. Options and commands come from the programs' own help, and
# names and keys from the server, so there is no list of those to keep up to date here.

_strided_levels='jbod raid0 raid1 raid10 raid5 raid6'

# Bash also breaks words at ':', '=' and '@'. This fills the caller's `typed` with whole words, and
# `current` with the last, of which bash replaces only the caller's `piece`.
_strided_split() {
    local line=${COMP_LINE:0:COMP_POINT}
    read -ra typed <<<"$line"
    [[ $line != *[[:space:]] ]] || typed+=("")
    current=${typed[-1]}
}

_strided_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$*" -- "$current")
    [[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null
    COMPREPLY=("${COMPREPLY[@]#"${current%"$piece"}"}")
}

_strided_options() {
    "$@" --help 2>/dev/null | grep -oE -- '--[a-z][a-z-]+'
}

_strided() {
    local program=$1 piece=$2 typed current
    _strided_split
    if ((${#typed[@]} == 2)); then
        _strided_offer --help --version "$("$program" --help | awk '/^  [a-z]/ { print $1 }')"
    elif [[ ${typed[-2]} == --raid && ${typed[1]} == replay ]]; then
        _strided_offer "${_strided_levels// /: }:"
        compopt -o nospace 2>/dev/null
    elif [[ ${typed[-2]} == --raid ]]; then
        _strided_offer "$_strided_levels"
    elif [[ $current == -* ]]; then
        _strided_offer --help "$(_strided_options "$program" "${typed[1]}")"
    fi
}

# Offers the groups and lone commands, or the commands of group $2.
_stridectl_commands() {
    _strided_offer "$("$1" --help | awk -v group="${2:-}" '!/^  [a-z]/ { next }
        !group && $1 !~ /^(auth|cd|quit)$/ { print $1 }
        $1 == group && $2 ~ /^[a-z]+$/ { print $2 }')"
}

# Offers the keys in the help that the arguments print, or the choices of the key being typed.
_stridectl_keys() {
    _strided_offer "$("$@" 2>/dev/null | awk -F '[ =]+' -v typed="$current" '/^  [a-z-]+=/ {
        count = typed ~ /=/ && $3 ~ /\|/ ? split($3, choices, "|") : 0
        for (i = 1; i <= count; i++) print $2 "=" choices[i]
        if (typed !~ /=/) print $2 "="
    }')"
}

_stridectl() {
    local program=$1 piece=$2 typed current words=() options=() at
    _strided_split
    for ((at = 1; at < ${#typed[@]} - 1; at++)); do
        case ${typed[at]} in
        --json | --force | --yes | -y) ;;
        --tls | --*=*) options+=("${typed[at]}") ;;
        -*)
            ((++at < ${#typed[@]} - 1)) || return 0
            options+=("${typed[at - 1]}" "${typed[at]/#\~/$HOME}")
            ;;
        *) words+=("${typed[at]}") ;;
        esac
    done
    local ask=("$program" "${options[@]}" --timeout 1s) command=${words[*]:0:2}

    if [[ $current == -* ]]; then
        _strided_offer "$(_strided_options "$program")"
    elif [[ ${words[0]:-} == help ]]; then
        ((${#words[@]} > 2)) || _stridectl_commands "$program" "${words[1]:-}"
    elif ((${#words[@]} < 2)); then
        _stridectl_commands "$program" "$command"
    elif [[ $command == 'rank add' ]]; then
        ((${#words[@]} != 3)) || _strided_offer "$_strided_levels"
    elif [[ $command == 'volume snapshot' || (${#words[@]} == 2 &&
        ${words[0]} =~ ^(volume|cache|rank|client)$ && ! ${words[1]} =~ ^(list|create)$) ]]; then
        _strided_offer "$("${ask[@]}" "${words[0]}" list 2>/dev/null | awk 'NR > 1 { print $1 }')"
    elif [[ ${words[1]} =~ ^(set|create|clone)$ ]]; then
        _stridectl_keys "${ask[@]}" help "${words[@]:0:2}"
    fi
}

complete -o default -F _strided strided
complete -o default -F _stridectl stridectl
