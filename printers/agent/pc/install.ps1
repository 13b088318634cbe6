# Installs the WPRN agent. Run it as SYSTEM or an administrator; it is safe to run again.
$ErrorActionPreference = 'Stop'
& (Join-Path $PSScriptRoot 'agent.ps1') -Task install
exit $LASTEXITCODE
