#!/bin/sh
# Chromium, without the pop-ups of its address bar. It renders those for each new window, at a second of CPU time.
# Only the last --disable-features counts, so they are added to Playwright's own list.
for argument; do
  shift
  case $argument in --disable-features=*) argument=$argument,WebUIOmniboxPopup,WebUIOmniboxAimPopup ;; esac
  set -- "$@" "$argument"
done
exec chromium "$@"
