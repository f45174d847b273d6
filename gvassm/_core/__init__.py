"""What every layer needs: the extension, devices, seeds, memory, argument checks and the file container."""
