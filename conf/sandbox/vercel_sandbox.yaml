backend: vercel_sandbox
