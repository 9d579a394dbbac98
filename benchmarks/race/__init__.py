"""ProxShampoo beside AdamW, SOAP and Muon."""
