#!/bin/sh
# Make a bare Debian into a speaker with two sound cards, a player and an owner. This runs in a chroot with no network.
set -eu
: >/etc/apt/sources.list
printf '[global]\nno-index = true\nfind-links = /srv/wheels\n' >/etc/pip.conf
echo speaker >/etc/hostname
echo '127.0.0.1 localhost speaker' >/etc/hosts
echo '/dev/vda / ext4 defaults 0 1' >/etc/fstab
useradd --create-home --groups audio owner

# Compiling under emulation is very slow, so the chroot compiles for the processor that QEMU will emulate.
printf 'NUMBA_CPU_NAME=nehalem\nNUMBA_CPU_FEATURES=+sse4.2\n' >/etc/environment
echo "DefaultEnvironment=$(xargs </etc/environment)" >>/etc/systemd/system.conf

echo snd-aloop >/etc/modules-load.d/cards.conf
echo 'options snd-aloop enable=1,1 id=Speaker,Array pcm_substreams=1,1' >/etc/modprobe.d/cards.conf

unit() {
    printf '[Unit]\nStartLimitIntervalSec=0\n[Service]\nExecStart=%s\nRestart=always\nRestartSec=1\n' "$1"
    printf '[Install]\nWantedBy=multi-user.target\n'
}
unit '/usr/bin/python3 /srv/guest/agent.py' >/etc/systemd/system/agent.service
unit '/usr/bin/chrt 50 /usr/bin/python3 /srv/guest/room.py' >/etc/systemd/system/room.service
systemctl enable agent room
adduser mpd audio
systemctl mask apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service getty@tty1 serial-getty@ttyS0

cat >/etc/mpd.conf <<END
music_directory "/srv/music"
db_file "/var/lib/mpd/tag_cache"
user "mpd"
bind_to_address "127.0.0.1"
zeroconf_enabled "no"
audio_output {
    type "alsa"
    name "speaker"
    device "speaker"
    mixer_type "none"
}
END
