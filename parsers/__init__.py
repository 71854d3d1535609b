"""Model text formats: tool-call parsers and chat-template token bridging."""
