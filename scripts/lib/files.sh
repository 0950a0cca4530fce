# shellcheck shell=sh
# The files that go with the programs. Source it in the project's root.

# shellcheck disable=SC2034 # The callers use it.
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)

# add_common_files PREFIX: what every installation has, under the folder that stands for /usr.
add_common_files() {
    install -D -m 644 -t "$1/lib/systemd/system" etc/rtud.service etc/rtud@.service etc/rtud-bridge.service
    install -D -m 644 -t "$1/lib/udev/rules.d" etc/60-rtud.rules
    install -D -m 644 etc/rtud.sysusers "$1/lib/sysusers.d/rtud.conf"
    install -D -m 755 scripts/install-overlay "$1/bin/rtud-install-overlay"
    mkdir -p "$1/share/rtud" "$1/share/doc/rtud"
    cp -R dts-overlays etc/default.toml etc/bridge.toml etc/tcp.conf "$1/share/rtud"
    cp -R README.md CHANGELOG.md DOCS.md docs examples "$1/share/doc/rtud"
    find "$1/share" \( -name __pycache__ -o -name '*.state*' \) -prune -exec rm -r {} +
    cat LICENSE-MIT LICENSE-APACHE >"$1/share/doc/rtud/copyright"
}

# add_manuals PREFIX: the man pages and the shell completions.
add_manuals() {
    CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false \
        cargo run --locked --target-dir "${build:?}" --package rtud --example manuals -- "$1/share"
    gzip -9n "$1"/share/man/man1/*
}

# add_notices PREFIX: the licences of what is linked in, which ask to be passed on with a program. It needs toolchain.sh.
add_notices() (
    crates=$(cargo tree --locked --workspace --edges normal,no-proc-macro --prefix none --no-dedupe --format '{p} {l}') || exit
    mkdir -p "$1/share/doc/rtud"
    {
        echo "$crates" | grep -v '^rtud' | grep . | sort -u | while read -r name number terms; do
            printf '\n======== %s %s: %s\n\n' "$name" "$number" "$terms"
            find "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$name-${number#v}" -maxdepth 1 -type f \
                \( -iname 'licen[cs]e*' -o -iname 'copy*' -o -iname 'notice*' \) | sort | xargs -r cat
        done
        printf "\n======== Rust's standard library\n\n" && cat "${rust:?}"/usr/lib/rustlib/src/rust/COPYRIGHT
        printf '\n======== musl, in the static programs\n\n'
        cat "${tools:?}"/lib/python*/site-packages/ziglang/lib/libc/musl/COPYRIGHT
    } | gzip -9n >"$1/share/doc/rtud/third-party.txt.gz"
)

# make_installable FOLDER PROGRAMS: what an archive holds, apart from the manuals and notices.
make_installable() {
    add_common_files "$1"
    install -m 755 -t "$1/bin" "$2/rtud" "$2/rtud-bridge" "$2/rtud-run"
    install -m 755 etc/rtud.init "$1/share/rtud"
    install -m 755 packaging/install "$1"
}

# make_container_root FOLDER PROGRAMS: all that a container holds. It needs debian.sh.
make_container_root() {
    install -D -m 755 -t "$1/usr/bin" "$2/rtud" "$2/rtud-bridge" "$2/rtud-run"
    install -D -m 644 -t "$1/etc" packaging/container/passwd packaging/container/group
    mkdir -p "$1/etc/rtud" "$1/etc/ssl/certs" "$1/var/lib/rtud" "$1/usr/share/doc/rtud"
    # Docker gives an empty volume the mode of the folder that it covers.
    mkdir "$1/dev" && mkdir -m 1777 "$1/dev/shm"
    cat LICENSE-MIT LICENSE-APACHE >"$1/usr/share/doc/rtud/copyright"
    # The builder's own list may hold private authorities.
    rm -rf "${debian:?}/certificates"
    unpack "$debian/certificates" ca-certificates
    awk 1 "$debian"/certificates/usr/share/ca-certificates/mozilla/*.crt >"$1/etc/ssl/certs/ca-certificates.crt"
}
