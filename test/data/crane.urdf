<!-- One joint of each kind. The wrist mimics the elbow, so that the hook stays level. -->
<robot name="crane">
  <link name="base">
    <collision><origin xyz="0 0 0.1"/><geometry><box size="0.3 0.3 0.2"/></geometry></collision>
  </link>
  <joint name="turret" type="continuous">
    <parent link="base"/><child link="mast"/><origin xyz="0 0 0.2"/><axis xyz="0 0 1"/>
    <limit effort="30" velocity="2"/>
  </joint>
  <link name="mast">
    <inertial>
      <origin xyz="0.01 0 0.2"/><mass value="2"/>
      <inertia ixx="0.03" iyy="0.03" izz="0.01" ixy="0" ixz="0.002" iyz="0"/>
    </inertial>
    <collision><origin xyz="0 0 0.2"/><geometry><cylinder radius="0.03" length="0.4"/></geometry></collision>
  </link>
  <joint name="lift" type="prismatic">
    <parent link="mast"/><child link="carriage"/><origin xyz="0 0 0.1" rpy="0 0 0.2"/><axis xyz="0 0 1"/>
    <limit lower="0" upper="0.3" effort="200" velocity="0.5"/>
  </joint>
  <link name="carriage">
    <inertial>
      <origin xyz="0.1 0 0"/><mass value="1"/>
      <inertia ixx="0.002" iyy="0.006" izz="0.006" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision><origin xyz="0.15 0 0"/><geometry><box size="0.2 0.04 0.04"/></geometry></collision>
  </link>
  <joint name="elbow" type="revolute">
    <parent link="carriage"/><child link="jib"/><origin xyz="0.25 0 0"/><axis xyz="0 1 0"/>
    <limit lower="-1.5" upper="2.8" effort="30" velocity="2"/>
  </joint>
  <link name="jib">
    <inertial>
      <origin xyz="0.15 0 0" rpy="0.1 0.2 0.3"/><mass value="0.8"/>
      <inertia ixx="0.001" iyy="0.007" izz="0.007" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision><origin xyz="0.15 0 0"/><geometry><box size="0.3 0.03 0.03"/></geometry></collision>
  </link>
  <joint name="wrist" type="revolute">
    <parent link="jib"/><child link="hook"/><origin xyz="0.3 0 0"/><axis xyz="0 1 0"/>
    <limit lower="-3" upper="3" effort="10" velocity="2"/>
    <mimic joint="elbow" multiplier="-1" offset="0.1"/>
  </joint>
  <link name="hook">
    <inertial>
      <origin xyz="0.02 0 -0.02"/><mass value="0.3"/>
      <inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision><geometry><sphere radius="0.03"/></geometry></collision>
  </link>
</robot>
