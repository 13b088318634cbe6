# Runs Windows' cmdlets and programs for WPRN's C# code, which makes all of the decisions.
$ErrorActionPreference = 'Stop'
# The print and task cmdlets are functions in modules, and so ignore the preference above.
$PSDefaultParameterValues = @{
    '*-Printer*:ErrorAction' = 'Stop'
    '*-ScheduledTask:ErrorAction' = 'Stop'
}
$Folder = Join-Path $env:ProgramFiles 'WPRN'

# Intune starts 32-bit PowerShell. That cannot find pnputil, and Windows redirects its registry
# and its Program Files.
$IsRedirected = [Environment]::Is64BitOperatingSystem -and -not [Environment]::Is64BitProcess

# Runs the script again in 64-bit PowerShell, and exits with that run's exit code.
function Start-Native($script, $switches) {
    $native = Join-Path $env:SystemRoot 'Sysnative\WindowsPowerShell\v1.0\powershell.exe'
    & $native -NoProfile -ExecutionPolicy Bypass -File $script @switches
    exit $LASTEXITCODE
}

# Compiles the C# code. An administrator compiles in the agent's own folder, because in the usual
# TEMP folder a user might swap the result.
function Add-Code($code, $isAdministrator) {
    $usualTemp = $env:TEMP
    try {
        if ($isAdministrator) {
            try {
                $privateTemp = [IO.Directory]::CreateDirectory((Join-Path $Folder 'temp'))
                $env:TEMP = $env:TMP = $privateTemp.FullName
                [IO.File]::WriteAllText((Join-Path $env:TEMP 'writable'), '')
            } catch {
                throw 'Run this script as an administrator.'
            }
        }
        $assemblies = @('System.Core', 'System.Runtime.Serialization', 'System.Xml')
        Add-Type -TypeDefinition $code -ReferencedAssemblies $assemblies
    } finally {
        $env:TEMP = $env:TMP = $usualTemp
    }
}

# Get-Printer -Name would take brackets and stars in the name for wildcards.
function Find-Printer($name) {
    Get-Printer | Where-Object { $_.Name -eq $name }
}

# Lists an account and then its groups, as SID=NAME. The default account is the current user.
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

# Returns nothing before Windows 11 24H2, which lacks both this type and protected print mode.
function Test-ProtectedPrintMode {
    $name = 'Windows.Graphics.Printing.ProtectedPrint.WindowsProtectedPrintInfo'
    try {
        $info = [type]"$name, Windows.Graphics, ContentType=WindowsRuntime"
        "$($info::IsProtectedPrintEnabled)"
    } catch { }
}

# Runs one action for Windows.cs. $a holds the action's arguments, all of them strings.
function Invoke-Action($action, $a) {
    switch ($action) {
        'Say' { Write-Host $a[0] }
        'Run' {
            $rest = @($a | Select-Object -Skip 1)
            & (Join-Path $env:SystemRoot "System32\$($a[0])") @rest | Out-Null
            $LASTEXITCODE
        }
        'Groups' { Get-Groups $a[0] }
        'TokenGroups' { Get-Groups '' $a[0] }
        'Shell' {
            "$($PSVersionTable.PSVersion), $($ExecutionContext.SessionState.LanguageMode)"
        }
        'Keys' {
            Get-ChildItem -LiteralPath "Registry::$($a[0])" -Name -ErrorAction SilentlyContinue
        }
        'Read' {
            $name = $a[1]
            Get-ItemProperty -LiteralPath "Registry::$($a[0])" -ErrorAction SilentlyContinue |
                ForEach-Object { $_.$name }
        }
        'Write' {
            $key = "Registry::$($a[0])"
            if (-not (Test-Path -LiteralPath $key)) { New-Item -Path $key | Out-Null }
            New-ItemProperty -LiteralPath $key -Name $a[1] -PropertyType $a[2] -Value $a[3] -Force |
                Out-Null
        }
        'Driver' {
            Get-PrinterDriver |
                Where-Object { $_.Name -eq $a[0] -and $_.PrinterEnvironment -eq $a[1] } |
                ForEach-Object { "$($_.DriverVersion)", "$($_.InfPath)" }
        }
        'AddDriver' { Add-PrinterDriver -Name $a[0] -InfPath $a[1] }
        'Ports' { Get-PrinterPort | ForEach-Object { $_.Name } }
        'AddPort' { Add-PrinterPort -Name $a[0] -PrinterHostAddress $a[1] -PortNumber $a[2] }
        'AddLprPort' {
            Add-PrinterPort -Name $a[0] -LprHostAddress $a[1] -LprQueueName $a[2] -LprByteCounting
        }
        'RemovePort' {
            Get-PrinterPort |
                Where-Object { $_.Name -eq $a[0] } |
                ForEach-Object { Remove-PrinterPort -InputObject $_ }
        }
        'Printers' {
            Get-Printer | ForEach-Object {
                "$($_.Name)", "$($_.PortName)", "$($_.DriverName)"
                "$($_.Location)", "$($_.Comment)"
            }
        }
        'AddPrinter' {
            Add-Printer -Name $a[0] -DriverName $a[1] -PortName $a[2] -Location $a[3] -Comment $a[4]
        }
        'AddClassDriver' { Add-PrinterDriver -Name $a[0] }
        'AddIppPrinter' { Add-Printer -Name $a[0] -IppURL $a[1] }
        'Sleep' { Start-Sleep -Seconds $a[0] }
        'IsProtected' { Test-ProtectedPrintMode }
        'SetPrinter' {
            $printer = Find-Printer $a[0]
            Set-Printer -InputObject $printer -DriverName $a[1] -Location $a[2] -Comment $a[3]
        }
        'RenamePrinter' { Rename-Printer -InputObject (Find-Printer $a[0]) -NewName $a[1] }
        'RemovePrinter' { Remove-Printer -InputObject (Find-Printer $a[0]) }
        'SetDefault' { (New-Object -ComObject WScript.Network).SetDefaultPrinter($a[0]) }
        'AddConnection' {
            (New-Object -ComObject WScript.Network).AddWindowsPrinterConnection($a[0])
        }
        'RemoveConnection' {
            (New-Object -ComObject WScript.Network).RemovePrinterConnection($a[0], $true, $true)
        }
        'Tasks' {
            Get-ScheduledTask -TaskPath '\' -ErrorAction SilentlyContinue |
                ForEach-Object { $_.TaskName }
        }
        'AddTask' { Register-ScheduledTask -TaskName $a[0] -Xml $a[1] -Force | Out-Null }
        'StartTask' { Start-ScheduledTask -TaskName $a[0] }
        'RemoveTask' { Unregister-ScheduledTask -TaskName $a[0] -Confirm:$false }
        default { throw "There is no action $action." }
    }
}

# The C# code calls this block. The comma keeps PowerShell from unwrapping a list of one or none.
$Windows = {
    param($action, $a)
    , [string[]]@(Invoke-Action $action $a | Where-Object { $null -ne $_ })
}
