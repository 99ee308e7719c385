# The queue server listens on every interface unless told otherwise.
network:
  zmq_control_addr: tcp://127.0.0.1:60615
  zmq_info_addr: tcp://127.0.0.1:60625
  redis_addr: 127.0.0.1:6379
startup:
  startup_dir: profile_startup/startup
