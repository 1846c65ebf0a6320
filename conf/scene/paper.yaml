count: 3  # targets
azimuth: [-50, 50]
elevation: [90, 90]
resolution: 1  # degrees between the azimuths on offer; 0 is off the grid
separation: 1  # least degrees between two targets
