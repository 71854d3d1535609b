backend: modal
