# shellcheck shell=sh
# Fetches what an emulated ARM board is made of, and runs tests on it. Source it after debian.sh.

# Leaves Debian's PREEMPT_RT kernel for arm64 (boot/vmlinuz-*, its modules and device trees) in $debian/kernel-arm64,
# a static busybox in $debian/busybox-arm64, and QEMU on the machine.
fetch_guest() {
    need qemu-system-aarch64 qemu-system-arm
    need cpio cpio
    if [ ! -d "${debian:?}/kernel-arm64" ]; then
        image=$(dependency linux-image-6.12-rt-arm64:arm64 linux-image-) || exit
        unpack "$debian/kernel-arm64" "$image:arm64"
    fi
    [ -d "$debian/busybox-arm64" ] || unpack "$debian/busybox-arm64" busybox-static:arm64
}

# Leaves an ordinary kernel, without PREEMPT_RT and with a Raspberry Pi 5's 16 kB pages, in $debian/kernel-arm64-16k.
# It is the oldest that Debian still offers, since boards in the field lack the latest fixes too.
fetch_ordinary_kernel() {
    [ ! -d "$debian/kernel-arm64-16k" ] || return 0
    refresh_lists
    image=$(private_apt cache search --names-only '^linux-image-6\.12\.[0-9].*-arm64-16k$' | cut -d ' ' -f 1 | sort -V |
        head -n 1)
    [ -n "$image" ] || fail "apt has no linux-image-6.12.*-arm64-16k; it needs Debian 12's main and security sources"
    unpack "$debian/kernel-arm64-16k" "$image:arm64" -- './boot/*' '*/drivers/usb/*'
}

# Leaves Debian's 6.12 and 6.1 kernels for 32-bit boards in $debian/kernel-armhf and $debian/kernel-armhf-6.1, and a
# static busybox in $debian/busybox-armhf.
fetch_32_bit_guests() {
    for pair in kernel-armhf=linux-image-6.12-armmp kernel-armhf-6.1=linux-image-armmp; do
        [ ! -d "$debian/${pair%=*}" ] || continue
        image=$(dependency "${pair#*=}:armhf" linux-image-) || exit
        unpack "$debian/${pair%=*}" "$image:armhf" -- './boot/*' '*/drivers/gpio/*'
    done
    [ -d "$debian/busybox-armhf" ] || unpack "$debian/busybox-armhf" busybox-static:armhf
}

# Leaves Debian's kernel for the Raspberry Pi Zero in $debian/armel/kernel, and a static busybox in
# $debian/armel/busybox.
fetch_armv6_guest() (apt_architectures=armel debian=$debian/armel unpack_armv6_guest)

unpack_armv6_guest() {
    if [ ! -d "$debian/kernel" ]; then
        image=$(dependency linux-image-rpi:armel linux-image-) || exit
        unpack "$debian/kernel" "$image:armel" -- './boot/*' '*/bcm2835-rpi-zero.dtb'
    fi
    [ -d "$debian/busybox" ] || unpack "$debian/busybox" busybox-static:armel
}

# fetch_system FOLDER ARCHITECTURE PACKAGE...: makes FOLDER of the files of the packages and of all that they need.
fetch_system() {
    [ ! -d "$1" ] || return 0
    system=$1 architecture=$2
    shift 2
    refresh_lists
    packages=$(private_apt get --simulate --no-install-recommends -o APT::Architecture="$architecture" install "$@" |
        sed -n 's/^Inst \([^ ]*\).*\[\(.*\)\]).*/\1:\2/p')
    # shellcheck disable=SC2086 # Package names have no spaces.
    unpack "$system" $packages
}

# Leaves the files of a 32-bit Debian 11 with systemd in $debian/system-bullseye. It needs root.
fetch_bullseye() (
    [ ! -d "$debian/system-bullseye" ] || exit 0
    need debootstrap debootstrap
    work=$(mktemp -d "$debian/system-bullseye.XXXXXX") || exit
    trap 'rm -rf "$work"' EXIT
    debootstrap --download-only --arch armhf --variant minbase --include systemd,udev bullseye "$work/fetched" >/dev/null ||
        fail "cannot download Debian 11"
    for package in "$work"/fetched/var/cache/apt/archives/*.deb; do dpkg-deb --extract "$package" "$work/files" || exit; done
    mv -T "$work/files" "$debian/system-bullseye"
)

# Leaves the kernel's device-tree sources in $debian/tree-sources. Some of Debian's compiled trees lack the labels
# that an overlay needs.
fetch_tree_sources() (
    [ ! -d "$debian/tree-sources" ] || exit 0
    need xz xz-utils
    [ -d "$debian/linux-source" ] || unpack "$debian/linux-source" linux-source-6.12 || exit
    mkdir -p "$debian/linux-source/trees"
    xz -T0 -dc "$debian/linux-source/usr/src/linux-source-6.12.tar.xz" |
        tar -x -C "$debian/linux-source/trees" --no-same-owner --strip-components 1 --wildcards \
            '*/arch/arm/boot/dts' '*/arch/arm64/boot/dts' '*/include/dt-bindings' '*/linux/input-event-codes.h' || exit
    mv -T "$debian/linux-source/trees" "$debian/tree-sources" && rm -r "$debian/linux-source"
)

# Runs a command that knows the profile "emulated", which is the quickest to build and small enough for an initramfs.
with_emulated_profile() {
    CARGO_PROFILE_EMULATED_INHERITS=dev CARGO_PROFILE_EMULATED_OPT_LEVEL=0 CARGO_PROFILE_EMULATED_DEBUG=false \
        CARGO_PROFILE_EMULATED_INCREMENTAL=false CARGO_PROFILE_EMULATED_STRIP=true \
        "$@"
}

# build_for_guests ARGUMENT...: runs scripts/cross-build with that profile.
build_for_guests() { with_emulated_profile scripts/cross-build --profile emulated "$@"; }

# run_pytest FOLDER ARGUMENT...
run_pytest() {
    # scripts/test-clients makes this environment, with more in it.
    venv=${target:?}/test-clients
    if [ ! -x "$venv/bin/pytest" ]; then
        need_venv
        python3 -m venv "$venv"
        "$venv/bin/pip" install --quiet --disable-pip-version-check --constraint tests/python/requirements.txt \
            pytest pytest-timeout
    fi
    "$venv/bin/pytest" --config-file tests/python/pytest.ini --rootdir "$1" "$@"
}
