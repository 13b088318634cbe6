# Runs one task of the WPRN agent. The other scripts and the scheduled tasks call this one.
param([ValidateSet('machine', 'user', 'install', 'uninstall', 'check')][string]$Task = 'machine')

. (Join-Path $PSScriptRoot 'windows.ps1')
if ($IsRedirected) { Start-Native $PSCommandPath @('-Task', $Task) }
Add-Code ([IO.File]::ReadAllText((Join-Path $PSScriptRoot 'Agent.cs'))) ($Task -ne 'user')
exit [Wprn.Program]::Agent($Windows, $Task, $Folder, $PSScriptRoot)
