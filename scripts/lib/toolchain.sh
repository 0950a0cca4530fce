# shellcheck shell=sh
# The compilers for a release. Source it after debian.sh, in the project's root.
#
# Rust is Debian 12's, with a standard library that is built from its source for each target. Zig compiles the C parts
# and links, with musl or with the symbols of an old glibc.

oldest_glibc=2.28
tools=${target:?}/release-tools
build=$target/release-build

# Puts Debian's cargo and rustc first on PATH.
use_debians_rust() {
    rust=${debian:?}/release-rust
    unpack_rust "$rust" cargo-web rust-web-src
    need /etc/ssl/certs/ca-certificates.crt ca-certificates
    "$rust/usr/bin/cargo" --version >/dev/null 2>&1 || need "cargo's runtime" libcurl4 libgit2-1.5 libsqlite3-0 libssh2-1
    export PATH="$rust:$rust/usr/bin:$PATH" RUSTC="$rust/rustc" CARGO="$rust/usr/bin/cargo"
}

# Adds cargo-zigbuild and maturin to those.
use_release_toolchain() {
    need cc gcc libc6-dev
    need_venv
    use_debians_rust
    if ! cmp -s packaging/requirements.txt "$tools/requirements.txt"; then
        python3 -m venv --clear "$tools"
        "$tools/bin/pip" install --quiet --disable-pip-version-check --requirement packaging/requirements.txt
        cp packaging/requirements.txt "$tools"
    fi
    export PATH="$tools/bin:$PATH"
}

# triple amd64|arm64|armv7|armv6 musl|gnu
triple() {
    case $1 in
        amd64) echo "x86_64-unknown-linux-$2" ;;
        arm64) echo "aarch64-unknown-linux-$2" ;;
        armv7) echo "armv7-unknown-linux-$2eabihf" ;;
        armv6) echo "arm-unknown-linux-$2eabihf" ;;
    esac
}

# With a 64-bit time, the standard library still makes the futex call that takes a 32-bit one. The kernel then sees
# whole seconds, and each timed wait spins through its last one. That call's clock counts from the boot, so 32 bits do.
narrow_futex_time() {
    futex=$rust/usr/lib/rustlib/src/rust/library/std/src/sys/pal/unix/futex.rs
    narrow='.and_then(|t| Some([libc::c_long::try_from(t.tv_sec).ok()?, t.tv_nsec as libc::c_long]))'
    sed -i -e "s/\(t.to_timespec())\);/\1$narrow;/" \
        -e 's/|t| t as \*const libc::timespec)/|t| t as *const [libc::c_long; 2])/' "$futex"
    grep -qF "$narrow" "$futex" || fail "$futex has changed; see whether narrow_futex_time is still needed"
}

# Gives the compiler a standard library for the triple $1, unless it has one.
build_standard_library() (
    libraries=$rust/usr/lib/rustlib/$1/lib
    [ ! -d "$libraries" ] || exit 0
    crate=$(mktemp -d) || exit
    trap 'rm -rf "$crate"' EXIT
    printf '%s\n' '[package]' 'name = "empty"' 'edition = "2024"' '[lib]' 'path = "empty.rs"' >"$crate/Cargo.toml"
    touch "$crate/empty.rs"
    case $1 in arm*-musl*) narrow_futex_time ;; esac
    # The second variable gives 32-bit musl a 64-bit time. Without it, reading the clock panics from January 2038.
    RUSTC_BOOTSTRAP=1 RUST_LIBC_UNSTABLE_MUSL_V1_2_3=1 RUSTFLAGS="$RUSTFLAGS -Cembed-bitcode=yes" \
        cargo build -Zbuild-std=std --release --manifest-path "$crate/Cargo.toml" --target-dir "$crate" --target "$1" || exit
    mkdir -p "$libraries.new"
    find "$crate/$1" \( -name 'lib*-*.rlib' -o -name 'lib*-*.rmeta' \) ! -name 'libempty*' -exec cp -t "$libraries.new" {} +
    mv -T "$libraries.new" "$libraries"
)

# for_target ARCHITECTURE musl|gnu COMMAND...: runs a cargo or a maturin with that target's settings.
for_target() (
    # A panic names its source file. This keeps the builder's folders out of that.
    RUSTFLAGS="--remap-path-prefix=$target=/target --remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=/cargo"
    [ "$2" != musl ] || RUSTFLAGS="$RUSTFLAGS -Clink-self-contained=no"
    # The image needs 64-bit atomic instructions, which the Pi's ARMv6K has and plain ARMv6 lacks.
    [ "$1" != armv6 ] || RUSTFLAGS="$RUSTFLAGS -Ctarget-cpu=arm1176jzf-s"
    export RUSTFLAGS CARGO_TARGET_DIR="$build"
    build_standard_library "$(triple "$1" "$2")" || exit
    shift 2
    "$@"
)

# compile PROFILE ARCHITECTURE musl|gnu PACKAGE...: builds them, and prints the folder that they are in.
compile() (
    profile=$1 architecture=$2 libc=$3 suffix=
    shift 3
    triple=$(triple "$architecture" "$libc")
    [ "$libc" = musl ] || suffix=.$oldest_glibc
    # shellcheck disable=SC2046 # Package names have no spaces.
    for_target "$architecture" "$libc" cargo-zigbuild zigbuild --locked --profile "$profile" --target "$triple$suffix" \
        $(printf -- '--package %s ' "$@") >&2 || exit
    [ "$profile" != dev ] || profile=debug
    echo "$build/$triple/$profile"
)

# compile_static PROFILE ARCHITECTURE: the same for the programs of an archive or a container.
compile_static() { compile "$1" "$2" musl rtud rtud-bridge rtud-run; }
