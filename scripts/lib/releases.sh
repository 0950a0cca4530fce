# shellcheck shell=sh
# The releases' sources, from the project's history. The caller sets $target.
# shellcheck disable=SC2034,SC2154

first_release=908e2dc
second_release=e04d561

# Unpacks a release unless that is done, and prints its folder.
release_folder() {
    folder=$target/released-$1
    if [ ! -d "$folder" ]; then
        mkdir -p "$folder.new"
        git archive --output "$folder.new/source.tar" "$1"
        tar -xf "$folder.new/source.tar" -C "$folder.new"
        mv "$folder.new" "$folder"
    fi
    echo "$folder"
}

# Builds a release's `rtud` in the profile "dev" or "release", and prints where it is.
build_program() {
    folder=$(release_folder "$1")
    cargo build --locked --manifest-path "$folder/Cargo.toml" --target-dir "$folder/target" --profile "$2" --bin rtud
    if [ "$2" = dev ]; then echo "$folder/target/debug/rtud"; else echo "$folder/target/$2/rtud"; fi
}

# Leaves a release's arm64 package, as its own script makes it, in $target/released-packages/RELEASE.deb. It needs
# kernels.sh.
build_package() (
    shared=$target/released-packages
    [ ! -f "$shared/$1.deb" ] || exit 0
    folder=$(release_folder "$1")
    mkdir -p "$shared" && ln -sfn "$debian" "$shared/debian"
    # The releases share a build folder, where cargo would take the other one's newer files for this one's.
    find "$folder" -name target -prune -o -type f -exec touch {} +
    with_emulated_profile env CARGO_TARGET_DIR="$shared" CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false \
        "$folder/scripts/build-packages" --profile emulated arm64 || exit
    mv "$shared"/packages/rtud_*_arm64.deb "$shared/$1.deb"
)
