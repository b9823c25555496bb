"""The costs whose fit takes a time that does not grow with the number of breaks."""
