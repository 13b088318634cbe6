# Tests whether the WPRN agent works on this PC, and writes a report. Run it as an administrator.
$ErrorActionPreference = 'Stop'
& (Join-Path $PSScriptRoot 'agent.ps1') -Task check
exit $LASTEXITCODE
