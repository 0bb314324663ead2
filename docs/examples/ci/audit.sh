#!/bin/sh
# Usage: audit.sh FIT MODEL [options of odecheck audit]
out=$(mktemp -d) || exit 2
trap 'rm -r "$out"' EXIT
status=0
odecheck audit "$@" --report "$out/report.md" --report odecheck.html || status=$?

# A failed gate is when the report matters most, so it is posted whatever the verdict.
summary=${GITHUB_STEP_SUMMARY:-/dev/stdout}
if [ -f "$out/report.md" ]; then
    cat "$out/report.md" >>"$summary"
else
    echo "odecheck gave no verdict (exit status $status). See the log." >>"$summary"
fi
exit "$status"
