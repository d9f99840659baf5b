<?xml version="1.0"?>
<!-- A column that turns, and 2 kg that slide up it. Together they have 0.5 kg m² about the axis. -->
<robot name="turret">
  <link name="base">
    <inertial>
      <mass value="5"/>
      <inertia ixx="0.1" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="column">
    <inertial>
      <mass value="3"/>
      <inertia ixx="0.4" iyy="0.4" izz="0.3" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="carriage">
    <inertial>
      <mass value="2"/>
      <inertia ixx="0.15" iyy="0.15" izz="0.2" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="turn" type="revolute">
    <parent link="base"/>
    <child link="column"/>
    <axis xyz="0 0 1"/>
    <limit lower="-1.5" upper="1.5" effort="10" velocity="5"/>
  </joint>
  <joint name="lift" type="prismatic">
    <parent link="column"/>
    <child link="carriage"/>
    <origin xyz="0 0 1"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.6" upper="0.6" effort="80" velocity="5"/>
  </joint>
</robot>
