"""The sections of the report, each as HTML."""
