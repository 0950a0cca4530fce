# shellcheck shell=sh
# Gets tools and ARM files from Debian's packages. Source it with $target set to the absolute build folder.
#
# Foreign packages come through a private apt state under $target/debian, so the machine's architectures, sources and
# package lists stay as they are, and no root is needed for them.

debian=${target:?}/debian

fail() {
    echo "${0##*/}: $1" >&2
    exit "${2-1}"
}

# need WHAT PACKAGE...: installs the packages unless WHAT, a command or an absolute path, is there already.
need() {
    if command -v "$1" >/dev/null || { [ "${1#/}" != "$1" ] && [ -e "$1" ]; }; then return; fi
    lacking=$1
    shift
    command -v apt-get >/dev/null || fail "$lacking is missing; install what Debian calls $*"
    as_root=
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null || fail "$lacking is missing and so is sudo; as root, run: apt-get install $*"
        as_root=sudo
    fi
    echo "installing $*" >&2
    # One unreachable source need not matter, and the installation says so if it does.
    [ -n "${machine_lists_are_fresh-}" ] || $as_root apt-get -qq update >&2 || true
    machine_lists_are_fresh=yes
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 install \
        --no-install-recommends "$@" >/dev/null || fail "cannot install $*"
}

need_venv() {
    need python3 python3
    python3 -c 'import ensurepip' 2>/dev/null || need "Python's venv" python3-venv
}

# private_apt get|cache ARGUMENT...
private_apt() {
    apt_tool=apt-$1
    shift
    "$apt_tool" -o Dir::State::Lists="$debian/apt/lists" -o Dir::State::status=/dev/null \
        -o Dir::Cache="$debian/apt" -o Dir::Cache::pkgcache=pkgcache.bin -o Dir::Cache::srcpkgcache= \
        -o APT::Architectures="${apt_architectures:-arm64,armhf}" -o APT::Sandbox::User="$(id -un)" \
        -o Acquire::Languages=none -o Acquire::GzipIndexes=false -o Acquire::Retries=3 \
        -o Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false "$@"
}

# Debian withdraws a version when it is superseded, so lists over an hour old are read again.
refresh_lists() {
    command -v apt-get >/dev/null || fail "this takes files from Debian 12's packages, and apt-get is missing"
    [ -z "$(find "$debian/apt/refreshed" -mmin -60 2>/dev/null)" ] || return 0
    mkdir -p "$debian/apt/lists/partial"
    # The machine's own hooks would run as if its lists had changed.
    printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success >"$debian/apt/no-hooks.conf"
    if private_apt get -qq -c "$debian/apt/no-hooks.conf" update >&2; then touch "$debian/apt/refreshed"; fi
}

# dependency PACKAGE[:ARCH] PREFIX: prints the first dependency that begins with PREFIX. It resolves versioned names.
dependency() {
    refresh_lists
    private_apt cache show --no-all-versions "$1" 2>/dev/null | sed -n 's/^Depends: //p' | tr -s ', ' '\n' |
        grep -m 1 "^$2" || fail "apt has no $1 that depends on $2*; it needs Debian 12's main and security sources"
}

# unpack FOLDER PACKAGE[:ARCH]... [-- PATTERN...]: makes FOLDER of the packages' files, or of those that match.
# FOLDER appears only when it is complete, so its presence says that the work is done.
unpack() (
    folder=$1 packages=
    shift
    while [ $# -gt 0 ] && [ "$1" != -- ]; do packages="$packages $1" && shift; done
    [ $# -eq 0 ] || shift
    refresh_lists
    mkdir -p "$(dirname "$folder")"
    work=$(mktemp -d "$folder.XXXXXX") || exit
    trap 'rm -rf "$work"' EXIT
    cd "$work" && mkdir files || exit
    echo "fetching$packages" >&2
    # shellcheck disable=SC2086 # Package names have no spaces.
    private_apt get -qq download $packages >&2 || fail "cannot download$packages"
    for package in ./*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x -C files --no-same-owner --wildcards "$@" ||
            fail "cannot unpack $package into $work"
    done
    # Another run may have got there first.
    mv -T files "$folder" 2>/dev/null || [ -d "$folder" ] || fail "cannot make $folder"
)

# unpack_rust FOLDER PACKAGE...: makes FOLDER of Debian's Rust compiler and the packages, with FOLDER/rustc to run it.
unpack_rust() {
    rust=$1
    shift
    if [ ! -d "$rust" ]; then
        runtime=$(dependency libstd-rust-web-dev libstd-rust-web-) && llvm=$(dependency "$runtime" libllvm) || exit
        unpack "$rust" rustc-web "$runtime" "$llvm" libstd-rust-web-dev "$@" || exit
    fi
    if [ ! -x "$rust/rustc" ]; then
        cat >"$rust/rustc" <<'END'
#!/bin/sh
usr=${0%/*}/usr
for folder in "$usr/lib" "$usr"/lib/*-linux-*; do libraries=${libraries:+$libraries:}$folder; done
LD_LIBRARY_PATH=$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH} exec "$usr/bin/rustc" --sysroot "$usr" "$@"
END
        chmod +x "$rust/rustc"
    fi
    # These are what LLVM needs of the machine.
    "$rust/rustc" --version >/dev/null 2>&1 || need "LLVM's runtime" libedit2 libffi8 libxml2 libz3-4 libzstd1
}
