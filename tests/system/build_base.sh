#!/bin/sh
# Make a Debian root in the given folder, of this host's release and from its mirror. It needs root.
set -eu
root=$1
packages=linux-image-amd64,systemd-sysv,udev,dbus,dbus-user-session,libpam-systemd,kmod,sudo,adduser,ca-certificates
packages=$packages,alsa-utils,libportaudio2,python3-venv,python3-numpy,mpd,mpc
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Codename: $suite" | head -n 1)

rm -rf "$root.part"
unshare --mount debootstrap --variant=minbase --include="$packages" "$suite" "$root.part" "${mirror:?run apt-get update}"
# The usual initramfs holds every driver, and takes minutes to unpack under emulation.
echo MODULES=list >"$root.part/etc/initramfs-tools/conf.d/small"
printf 'virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n' >"$root.part/etc/initramfs-tools/modules"
chroot "$root.part" update-initramfs -u
rm -f "$root.part"/var/cache/apt/archives/*.deb
mv "$root.part" "$root"
