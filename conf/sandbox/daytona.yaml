backend: daytona
