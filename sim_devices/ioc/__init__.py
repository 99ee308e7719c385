"""The simulated spectrometer as an EPICS IOC: `python -m sim_devices.ioc`."""
