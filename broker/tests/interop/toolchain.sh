# shellcheck shell=bash
# Installs the clients and the linters. `run` and `lint` source it from this folder.

build=$(realpath -m ../../../target/interop)
venv=$build/venv
classpath=$(printf '/usr/share/java/%s.jar:' okhttp okio jsr305 gson junit4 hamcrest)$build/classes

install_debian_packages() {
    local package missing=()
    for package in libokhttp-java libjsr305-java libgoogle-gson-java junit4 chromium jq iproute2; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        echo "Run this first: sudo apt-get install ${missing[*]}" >&2
        return 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# A copy of each list of packages records what is installed.
install_toolchain() {
    install_debian_packages
    if ! cmp -s package.json node_modules/.installed; then
        npm install --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error
        cp package.json node_modules/.installed
    fi
    if ! cmp -s requirements.txt "$venv/.installed"; then
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement requirements.txt
        cp requirements.txt "$venv/.installed"
    fi
}

compile_java() {
    rm -rf "$build/classes"
    mkdir -p "$build/classes"
    javac -encoding UTF-8 -Xlint:all -Werror -cp "$classpath" -d "$build/classes" okhttp/*.java
}
