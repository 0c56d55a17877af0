"""The EN and SM swing models, their lifting and their Hessian. Private."""
