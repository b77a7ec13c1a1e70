#!/usr/bin/env bash
# For the test commands: running stages, building, and installing what is missing or saying what to install.

# Each crate is compiled only once here, which takes least processor time in few pieces and without debug information.
export CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_CODEGEN_UNITS=$((($(nproc) + 1) / 2))

as_root=()
if [ "$(id -u)" != 0 ]; then
    as_root=(sudo)
fi

# run_stages "ALL STAGES" [CHOSEN]...
run_stages() {
    local all=$1 stage stages
    shift
    if [ $# -eq 0 ]; then
        read -ra stages <<<"$all"
        set -- "${stages[@]}"
    fi
    for stage in "$@"; do
        if [[ " $all " != *" $stage "* ]]; then
            echo "There is no stage $stage; there are: $all" >&2
            exit 2
        fi
        echo "== $stage (at $SECONDS s)"
        "stage_$stage"
    done
    echo "Passed in $SECONDS s: $*"
}

build_programs() {
    # With the tests, or their dependencies' features would have much of it built twice.
    cargo build --locked --workspace --bins --tests
    export SHVHUB_BIN=$PWD/target/debug/shvhub
}

apt_install() {
    if ! command -v apt-get >/dev/null; then
        echo "Please install your system's equivalent of the Debian packages: $*" >&2
        return 1
    fi
    echo "Installing $*"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@" >/dev/null
}

# need_debian_package COMMAND PACKAGE...
need_debian_package() {
    command -v "$1" >/dev/null || apt_install "${@:2}"
}

need_python_packages() {
    local wanted=tests/interop/requirements.txt folder=target/venv
    if cmp -s "$wanted" "$folder/requirements.txt"; then
        return
    fi
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv --clear "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check --requirement "$wanted"
    cp "$wanted" "$folder/requirements.txt"
}

# Where rustup cannot download a target, Debian's Rust builds its standard library from source.
need_rust_targets() {
    local target
    for target in "$@"; do
        if [ -d "$(rustc --print sysroot)/lib/rustlib/$target" ]; then
            continue
        fi
        if [ -x /usr/bin/cargo-clippy ] && [ -d "$(/usr/bin/rustc --print sysroot)/lib/rustlib/src/rust/library" ]; then
            continue
        fi
        timeout 120 rustup target add "$target" || apt_install rustc-web cargo-web rust-web-src rust-web-clippy
    done
}

need_node_packages() {
    local wanted=(@biomejs/biome@2.6.11 typescript@7.1.2 libshv-js@7.1.2 ws@8.18.3) folder=target/node
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "${wanted[*]}" ]; then
        need_debian_package npm npm
        npm install --silent --no-audit --no-fund --prefix "$folder" "${wanted[@]}"
        echo "${wanted[*]}" >"$folder/installed"
    fi
}
