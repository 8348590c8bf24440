#!/usr/bin/env bash
# Runs the commands of the README's quick start with the `annexlog` on the PATH. Each machine is a
# home directory, and a script stands in for ssh.
set -euo pipefail
readme=$(realpath "$1")
world=$(mktemp -d)
trap 'rm -rf "$world"' EXIT
mkdir -p "$world"/{bin,server,laptop/notes,desktop}
echo "water the plants" > "$world/laptop/notes/todo.txt"
cat > "$world/bin/ssh" <<END
#!/usr/bin/env bash
while [[ \$1 != server ]]; do shift || exit; done
cd "$world/server" && HOME=\$PWD exec sh -c "\${*:2}"
END
chmod +x "$world/bin/ssh"

# The blocks under the heading, in order. Each starts with a comment that names its machine.
script=$(sed -n '/^## Quick start/,/^## /p' "$readme" | sed -n '/^```sh/,/^```$/p' | grep -v '^```' |
    sed -E "s|^# On the (laptop\|desktop).*|export HOME='$world/\1'; cd|")
env -u GIT_SSH_COMMAND PATH="$world/bin:$PATH" GIT_CONFIG_NOSYSTEM=1 bash -e -c "$script" > /dev/null

diff -r -x .git "$world/laptop/notes" "$world/desktop/notes"
grep -q milk "$world/laptop/notes/todo.txt"
