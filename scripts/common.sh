# shellcheck shell=bash
# What the scripts share: installing packages, and building into build/.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root" || exit
prefix=$root/build/prefix
strict_c='-Wall -Wextra -Werror'
PATH=$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

# Each is a Debian package, then a command or a file that shows it is there.
# shellcheck disable=SC2034
build_packages=(build-essential:c++ cmake:cmake git:git "libclang-dev:/usr/lib*/llvm*/lib*/libclang.so*")

say() { printf '\n== %s\n' "$*"; }

is_present() {
    if [[ $1 == /* ]]; then compgen -G "$1"; else command -v "$1"; fi >/dev/null
}

need_packages() {
    local entry missing=() sudo=()
    is_present cargo || { echo "Rust is missing: see https://rustup.rs" >&2; exit 1; }
    for entry in "$@"; do
        is_present "${entry#*:}" || missing+=("${entry%%:*}")
    done
    ((${#missing[@]})) || return 0
    if ! is_present apt-get; then
        echo "Install your system's equivalents of these Debian packages: ${missing[*]}" >&2
        exit 1
    fi
    say "Installing Debian packages: ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# Builds the library with the cargo profile $1, and installs it into build/prefix.
build_library() {
    say "Building libtaps into build/prefix"
    cmake -S . -B build/library -DCMAKE_INSTALL_PREFIX="$prefix" -DCMAKE_INSTALL_LIBDIR=lib \
        -DCMAKE_C_FLAGS="$strict_c" -DTAPS_CARGO_PROFILE="$1" >/dev/null
    cmake --build build/library >/dev/null
    cmake --install build/library >/dev/null
}

# Builds the CMake project in $1 into build/$2, against the installed library.
build_against_library() {
    cmake -S "$1" -B "build/$2" -DCMAKE_PREFIX_PATH="$prefix" \
        -DCMAKE_C_FLAGS="-O2 $strict_c" >/dev/null
    cmake --build "build/$2" --parallel "$(nproc)" >/dev/null
}

# Runs a command in a network of its own, with the right to make more.
in_own_network() {
    local user=()
    ((EUID == 0)) || user=(--map-root-user)
    unshare "${user[@]}" --net sh -c 'ip link set lo up && exec "$@"' sh "$@"
}

quinn_peer=tests/peers/quinn
# shellcheck disable=SC2034
rust_example=rust-examples/in_process

# Runs cargo's subcommand $2 on the crate in $1, which is not part of the library.
cargo_on() {
    cargo "$2" --release --locked --quiet --manifest-path "$1/Cargo.toml" --target-dir target/peers "${@:3}"
}

build_quinn_peer() {
    cargo_on "$quinn_peer" build
}

# Builds msquic into build/msquic, where the benchmarks' CMake project finds it.
build_msquic() {
    local source
    [[ -e build/msquic/lib/libmsquic.so ]] && return
    say "Building msquic into build/msquic"
    source=$(cargo metadata --locked --quiet --format-version 1 --manifest-path tests/peers/msquic/Cargo.toml |
        grep -o '"manifest_path":"[^"]*/msquic-[0-9][^/]*' | cut -d '"' -f 4)
    cmake -S "$source" -B build/msquic/work -DCMAKE_BUILD_TYPE=Release -DQUIC_TLS_LIB=quictls \
        -DCMAKE_INSTALL_PREFIX="$root/build/msquic" -DQUIC_OUTPUT_DIR="$root/build/msquic/work/out" >/dev/null
    cmake --build build/msquic/work --parallel "$(nproc)" >/dev/null
    cmake --install build/msquic/work >/dev/null
}

# Builds the SCION plug-in and its simulator into target/scion/debug. Clippy looks at both in the same run,
# which spares it a second pass over their many dependencies.
build_scion() {
    say "Building the SCION plug-in and its simulator into target/scion"
    RUSTC_WORKSPACE_WRAPPER=clippy-driver CLIPPY_ARGS=-Dwarnings \
        cargo build --workspace --locked --quiet --manifest-path plugins/scion/Cargo.toml --target-dir target/scion
}

checksum() { sha256sum <"$1" | cut -d' ' -f1; }

# Compares the file that was sent with its copy.
compare_checksums() {
    echo "sent     $(checksum "$1")"
    echo "received $(checksum "$2")"
    [[ $(checksum "$1") == "$(checksum "$2")" ]] || { echo "The checksums differ." >&2; exit 1; }
    echo "The checksums match."
}

# Makes key.pem and cert.pem for localhost, in the folder $1.
make_identity() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -keyout "$1/key.pem" -out "$1/cert.pem" 2>/dev/null
}
