"""A stand-in for a Windows PC, on which the agent's own C# and PowerShell run."""
