#!/bin/sh
# Install, upgrade or remove the wallsense service on a Debian device.
#
# The program goes into a virtual environment under /opt, and runs as a user of its own. An upgrade is the same as an
# install, except that it keeps the config. docs/service.md lists every path that this script makes.
set -eu
umask 022

PREFIX=/opt/wallsense
CONFIG=/etc/wallsense/wallsense.toml
PLAYER_DIR=/var/lib/wallsense-correct
USER_UNIT=/etc/systemd/user/wallsense-correct.service
UNITS="wallsense-web.path wallsense-web.service wallsense.service wallsense-correct.service"
SOURCE=$(cd "$(dirname "$0")/.." && pwd)

usage() {
    cat <<END
usage: sudo $0 [OPTION...]   install or upgrade. A first install passes the options to \`wallsense init\`,
                             such as --board NAME and --device NAME
       sudo $0 --from DIR    install with the config and the profile of a trial folder. Files that they replace are
                             kept under other names
       sudo $0 --remove      remove the program, but keep the config, the calibration, the keys and the last result
       sudo $0 --purge       remove those too, and each user's PipeWire filter unless it was edited.
                             A player's files and your own are kept, and listed
END
}

fail() {
    echo "$0: $1" >&2
    exit 2
}

# Run a command only if systemd is running. It is not while a disk image is being built.
if_booted() {
    if [ -d /run/systemd/system ]; then "$@"; fi
}

install_program() {
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq python3-venv libportaudio2
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "wallsense needs Python 3.11, as in Debian 12 or later."
    /usr/bin/python3 -m venv "$PREFIX"
    # Install from a copy, since pip would leave root's files in the checkout.
    copy=$(mktemp -d)
    trap 'rm -rf "$copy"' EXIT
    (cd "$SOURCE" && cp -R pyproject.toml README.md base calibration cli daemon drivers dsp "$copy")
    "$PREFIX/bin/pip" install --quiet --no-cache-dir "${copy}[plot]"
    ln -sfn "$PREFIX/bin/wallsense" /usr/local/bin/wallsense
    # The compiled code goes beside the installed source, where every user can read it and only root can change it.
    echo "Compiling the solver. On a small board this takes minutes."
    env -u NUMBA_CACHE_DIR "$PREFIX/bin/python" -I -c 'from wallsense.daemon.worker.measurement import load_compiled_code as load; load()'
    rm -rf /var/cache/wallsense/*
}

install_service() {
    getent group wallsense >/dev/null || groupadd --system wallsense
    getent passwd wallsense >/dev/null ||
        useradd --system --gid wallsense --groups audio --home-dir /nonexistent --shell /usr/sbin/nologin wallsense
    install -d -m 750 -o wallsense -g wallsense /var/lib/wallsense /var/cache/wallsense
    if [ -e "$CONFIG" ] && ! names_a_trial "$@"; then
        echo "Keeping $CONFIG."
    else
        "$PREFIX/bin/wallsense" init "$(dirname "$CONFIG")" "$@"
    fi
    if names_a_trial "$@"; then hand_trial_to_service; fi
    join_socket_group
    as_service "$PREFIX/bin/wallsense" serve --config "$CONFIG" --check
    for unit in $UNITS; do
        install -m 644 "$SOURCE/systemd/$unit" /etc/systemd/system/
    done
    install -D -m 644 "$SOURCE/systemd/user/wallsense-correct.service" "$USER_UNIT"
    systemctl enable wallsense.service wallsense-web.path
    if_booted systemctl daemon-reload
    if_booted systemctl restart wallsense.service wallsense-web.path
    if_booted systemctl try-restart wallsense-correct.service wallsense-web.service
    if_booted in_sessions try-restart wallsense-correct.service
    echo "Installed. To let a user talk to the service: sudo adduser NAME ${group:-wallsense}"
    echo "To use it from a phone on your network: sudo wallsense web --share"
}

# Whether the options include --from.
names_a_trial() {
    for option; do
        case "$option" in --from | --from=*) return 0 ;; esac
    done
    return 1
}

# `init --from` ran as root. Give the service the keys, the filter's folder and the sweep's level that it copied.
hand_trial_to_service() {
    for folder in /etc/wallsense/keys "$PLAYER_DIR"; do
        if [ -d "$folder" ]; then chown -R wallsense: "$folder"; fi
    done
    if [ -f /var/lib/wallsense/level.json ]; then chown -h wallsense: /var/lib/wallsense/level.json; fi
}

# Add the service's user to the config's zmq.group, since a process can give its sockets only to a group that it is in.
join_socket_group() {
    group=$("$PREFIX/bin/python" -I -c 'import sys
from wallsense.daemon.config import load_config
from wallsense.dsp.errors import InputError
try:
    print(load_config(sys.argv[1]).zmq.group or "")
except InputError as error:
    sys.exit(error.message)' "$CONFIG")
    if [ -n "$group" ] && getent group -- "$group" >/dev/null; then usermod --append --groups "$group" wallsense; fi
}

# Run a command as the service would: as its user, and with an empty environment.
as_service() {
    (cd / && runuser -u wallsense -- env -i "$@")
}

# Run `systemctl --user` with these arguments for every user who has a session.
in_sessions() {
    for folder in /run/user/*/systemd; do
        [ -d "$folder" ] || continue
        runuser -u "$(stat -c %U "$folder")" -- env XDG_RUNTIME_DIR="${folder%/*}" systemctl --user "$@" || true
    done
}

# Delete the path $1 from every user's ~/.config, with that user's own rights. The command $2 is given the user and the
# file, and the file is kept unless it succeeds.
remove_from_homes() {
    getent passwd | while IFS=: read -r user _ _ _ _ home _; do
        file=$home/.config/$1
        [ -L "$file" ] || [ -e "$file" ] || continue
        if "$2" "$user" "$file"; then
            runuser -u "$user" -- rm -f "$file" && echo "Deleted $file."
        else
            echo "Kept $file, since it has been edited."
        fi
    done || true
}

# Whether this user's file still matches the checksum in its first line, as drivers/players/export.py writes it.
is_unedited() {
    runuser -u "$1" -- /usr/bin/python3 -I -c 'import sys, zlib
heading, _, body = open(sys.argv[1], "rb").read().partition(b"\n")
sys.exit(not heading.endswith(b" Checksum %08x." % zlib.crc32(body)))' "$2" </dev/null
}

remove() {
    if [ -e "$USER_UNIT" ]; then if_booted in_sessions stop wallsense-correct.service; fi
    remove_from_homes systemd/user/default.target.wants/wallsense-correct.service true
    for unit in $UNITS; do
        if [ -e "/etc/systemd/system/$unit" ]; then
            if_booted systemctl stop "$unit"
            systemctl disable "$unit"
            rm "/etc/systemd/system/$unit"
        fi
    done
    rm -f "$USER_UNIT"
    if_booted systemctl daemon-reload
    if_booted in_sessions daemon-reload
    rm -rf "$PREFIX" /var/cache/wallsense
    if [ "$(readlink /usr/local/bin/wallsense)" = "$PREFIX/bin/wallsense" ]; then rm /usr/local/bin/wallsense; fi
}

# Delete only what wallsense puts in /etc/wallsense. The owner may keep a house curve or a player's config there too.
delete_config() (
    cd /etc/wallsense
    rm -rf wallsense.toml wallsense.old-*.toml device.toml device.old-*.toml device.failed*.toml device.takes \
        keys keys.old-* .wallsense-*.tmp
    for response in directivity direct_path pickup on_table; do
        rm -f "$response.wav" "$response"-????????????.wav
    done
)

# Delete the folder $1 if it is empty. Otherwise list its files, and give to root those that belong to the service's
# user. That user is about to be deleted, and the next one to be made would inherit its number, and so its files.
leave_to_owner() {
    [ -d "$1" ] || return 0
    if rmdir "$1" 2>/dev/null; then return; fi
    if getent passwd wallsense >/dev/null; then chown -Rh --from=wallsense root "$1"; fi
    if getent group wallsense >/dev/null; then chown -Rh --from=:wallsense :root "$1"; fi
    find "$1" ! -type d -printf 'Kept %p, since it is yours or your player may need it.\n'
}

purge() {
    remove_from_homes pipewire/pipewire.conf.d/wallsense.conf is_unedited
    if [ -d /etc/wallsense ]; then delete_config; fi
    rm -rf /var/lib/wallsense
    leave_to_owner /etc/wallsense
    leave_to_owner "$PLAYER_DIR"
    for unit in $UNITS; do rm -rf "/etc/systemd/system/$unit.d"; done
    if getent passwd wallsense >/dev/null; then userdel wallsense; fi
    if getent group wallsense >/dev/null; then groupdel wallsense; fi
}

case "${1:-}" in -h | --help) usage && exit ;; esac
[ "$(id -u)" = 0 ] || fail "Run this as root, with sudo."
case "${1:-}" in
--remove)
    remove
    echo "Removed. /etc/wallsense and /var/lib/wallsense are kept; --purge deletes wallsense's own files in them."
    ;;
--purge)
    remove
    purge
    echo "Removed, with the config and the calibration. PipeWire keeps the filter until it is restarted."
    ;;
*)
    command -v systemctl >/dev/null || fail "This needs systemd. Without it, run \`wallsense serve\` yourself."
    install_program
    install_service "$@"
    ;;
esac
