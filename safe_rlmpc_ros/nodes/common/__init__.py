"""What several nodes share: spinning, settings, diagnostics and topics."""
