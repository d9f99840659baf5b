<!-- Two links in a vertical plane, 0.4 m and 0.3 m long, with a load at the tip. Zero is horizontal,
     and a positive angle raises a link. The geoms are only for show. -->
<mujoco model="two-link arm">
  <compiler angle="radian" inertiafromgeom="false"/>
  <option timestep="0.002" integrator="RK4" gravity="0 0 -9.81"/>

  <default>
    <joint type="hinge" axis="0 -1 0" armature="0.05" damping="0.2"/>
    <geom contype="0" conaffinity="0" rgba="0.5 0.6 0.7 1"/>
  </default>

  <worldbody>
    <body name="upper_arm" pos="0 0 1">
      <joint name="shoulder"/>
      <inertial pos="0.2 0 0" mass="2" diaginertia="0.001 0.03 0.03"/>
      <geom type="capsule" fromto="0 0 0 0.4 0 0" size="0.03"/>
      <body name="forearm" pos="0.4 0 0">
        <joint name="elbow"/>
        <inertial pos="0.15 0 0" mass="1" diaginertia="0.0003 0.01 0.01"/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.025"/>
        <body name="load" pos="0.3 0 0">
          <inertial pos="0 0 0" mass="0.6" diaginertia="0 0 0"/>
          <geom type="sphere" size="0.04" rgba="0.9 0.5 0.1 1"/>
        </body>
      </body>
    </body>
  </worldbody>

  <actuator>
    <motor name="shoulder_torque" joint="shoulder" ctrlrange="-25 25"/>
    <motor name="elbow_torque" joint="elbow" ctrlrange="-12 12"/>
  </actuator>
</mujoco>
