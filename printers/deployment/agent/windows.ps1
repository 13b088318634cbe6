# All that WPRN's code asks of Windows through PowerShell. It decides nothing.
$ErrorActionPreference = 'Stop'
# The print cmdlets are a module's functions, which do not see a script's preference.
$PSDefaultParameterValues = @{ '*-Printer*:ErrorAction' = 'Stop'; '*-ScheduledTask:ErrorAction' = 'Stop' }
$Folder = Join-Path $env:ProgramFiles 'WPRN'

# Intune starts 32-bit PowerShell, which sees no pnputil, and another registry and Program Files.
$IsRedirected = [Environment]::Is64BitOperatingSystem -and -not [Environment]::Is64BitProcess

function Start-Native($script, $switches) {
    $native = Join-Path $env:SystemRoot 'Sysnative\WindowsPowerShell\v1.0\powershell.exe'
    & $native -NoProfile -ExecutionPolicy Bypass -File $script @switches
    exit $LASTEXITCODE
}

# An administrator compiles where no user can swap the result, which the usual TEMP does not ensure.
function Add-Code($code, $isAdministrator) {
    $usual = $env:TEMP
    try {
        if ($isAdministrator) {
            try {
                $env:TEMP = $env:TMP = [IO.Directory]::CreateDirectory((Join-Path $Folder 'temp')).FullName
                [IO.File]::WriteAllText((Join-Path $env:TEMP 'writable'), '')
            } catch {
                throw 'Run this script as an administrator.'
            }
        }
        Add-Type -TypeDefinition $code -ReferencedAssemblies @('System.Core', 'System.Runtime.Serialization', 'System.Xml')
    } finally {
        $env:TEMP = $env:TMP = $usual
    }
}

# Not by -Name, which takes brackets and stars in a name for wildcards.
function Find-Printer($name) {
    Get-Printer | Where-Object { $_.Name -eq $name }
}

function Get-Groups($account, $token) {
    $identity = if ($token) {
        [Security.Principal.WindowsIdentity]::new([IntPtr][long]$token)
    } elseif ($account) {
        New-Object Security.Principal.WindowsIdentity $account
    } else {
        [Security.Principal.WindowsIdentity]::GetCurrent()
    }
    foreach ($sid in @($identity.User) + @($identity.Groups)) {
        try { "$sid=$($sid.Translate([Security.Principal.NTAccount]))" } catch { "$sid=" }
    }
}

# Windows before 11 24H2 lacks this type, and the mode.
function Test-ProtectedPrintMode {
    $name = 'Windows.Graphics.Printing.ProtectedPrint.WindowsProtectedPrintInfo'
    try { "$(([type]"$name, Windows.Graphics, ContentType=WindowsRuntime")::IsProtectedPrintEnabled)" } catch { }
}

function Invoke-Action($action, $a) {
    switch ($action) {
        'Say' { Write-Host $a[0] }
        'Run' { $rest = @($a | Select-Object -Skip 1); & (Join-Path $env:SystemRoot "System32\$($a[0])") @rest | Out-Null; $LASTEXITCODE }
        'Groups' { Get-Groups $a[0] }
        'TokenGroups' { Get-Groups '' $a[0] }
        'Shell' { "$($PSVersionTable.PSVersion), $($ExecutionContext.SessionState.LanguageMode)" }
        'Keys' { Get-ChildItem -LiteralPath "Registry::$($a[0])" -Name -ErrorAction SilentlyContinue }
        'Read' { $name = $a[1]; Get-ItemProperty -LiteralPath "Registry::$($a[0])" -ErrorAction SilentlyContinue | ForEach-Object { $_.$name } }
        'Write' {
            if (-not (Test-Path -LiteralPath "Registry::$($a[0])")) { New-Item -Path "Registry::$($a[0])" | Out-Null }
            New-ItemProperty -LiteralPath "Registry::$($a[0])" -Name $a[1] -PropertyType $a[2] -Value $a[3] -Force | Out-Null
        }
        'Driver' {
            Get-PrinterDriver | Where-Object { $_.Name -eq $a[0] -and $_.PrinterEnvironment -eq $a[1] } |
                ForEach-Object { "$($_.DriverVersion)", "$($_.InfPath)" }
        }
        'AddDriver' { Add-PrinterDriver -Name $a[0] -InfPath $a[1] }
        'Ports' { Get-PrinterPort | ForEach-Object { $_.Name } }
        'AddPort' { Add-PrinterPort -Name $a[0] -PrinterHostAddress $a[1] -PortNumber $a[2] }
        'AddLprPort' { Add-PrinterPort -Name $a[0] -LprHostAddress $a[1] -LprQueueName $a[2] -LprByteCounting }
        'RemovePort' { Get-PrinterPort | Where-Object { $_.Name -eq $a[0] } | ForEach-Object { Remove-PrinterPort -InputObject $_ } }
        'Printers' { Get-Printer | ForEach-Object { "$($_.Name)", "$($_.PortName)", "$($_.DriverName)", "$($_.Location)", "$($_.Comment)" } }
        'AddPrinter' { Add-Printer -Name $a[0] -DriverName $a[1] -PortName $a[2] -Location $a[3] -Comment $a[4] }
        'AddClassDriver' { Add-PrinterDriver -Name $a[0] }
        'AddIppPrinter' { Add-Printer -Name $a[0] -IppURL $a[1] }
        'Sleep' { Start-Sleep -Seconds $a[0] }
        'IsProtected' { Test-ProtectedPrintMode }
        'SetPrinter' { Set-Printer -InputObject (Find-Printer $a[0]) -DriverName $a[1] -Location $a[2] -Comment $a[3] }
        'RenamePrinter' { Rename-Printer -InputObject (Find-Printer $a[0]) -NewName $a[1] }
        'RemovePrinter' { Remove-Printer -InputObject (Find-Printer $a[0]) }
        'SetDefault' { (New-Object -ComObject WScript.Network).SetDefaultPrinter($a[0]) }
        'AddConnection' { (New-Object -ComObject WScript.Network).AddWindowsPrinterConnection($a[0]) }
        'RemoveConnection' { (New-Object -ComObject WScript.Network).RemovePrinterConnection($a[0], $true, $true) }
        'Tasks' { Get-ScheduledTask -TaskPath '\' -ErrorAction SilentlyContinue | ForEach-Object { $_.TaskName } }
        'AddTask' { Register-ScheduledTask -TaskName $a[0] -Xml $a[1] -Force | Out-Null }
        'StartTask' { Start-ScheduledTask -TaskName $a[0] }
        'RemoveTask' { Unregister-ScheduledTask -TaskName $a[0] -Confirm:$false }
        default { throw "There is no action $action." }
    }
}

# The comma keeps a list of one, or of none, a list.
$Windows = { param($action, $a) , [string[]]@(Invoke-Action $action $a | Where-Object { $null -ne $_ }) }
