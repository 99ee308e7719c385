# What the queue server's users may name. It applies `root` to every group, and `qserver` submits as `primary`.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [qe_map, qe_maps, const_q, const_e, align_crystal, count, scan, rel_scan, mv, mvr]
    # Devices and their axes, but not the axes' limits, offsets and velocities.
    allowed_devices: [":?.*:depth=2"]
