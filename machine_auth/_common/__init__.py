"""What every layer needs: errors, option checks, safe text. Imports nothing else of ours."""
