<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up cooling-water system. It needs two of three pump trains, and a heat sink. -->
<opsa-mef>
  <define-fault-tree name="cooling">
    <define-gate name="no-cooling">
      <or>
        <basic-event name="tank-leaks"/>
        <atleast min="2">
          <gate name="A.train"/><gate name="B.train"/><gate name="C.train"/>
        </atleast>
        <and><basic-event name="exchanger-fouled"/><gate name="no-bypass"/></and>
      </or>
    </define-gate>
    <define-gate name="no-bypass">
      <or>
        <house-event name="bypass-in-maintenance"/>
        <basic-event name="bypass-valve-stuck"/>
        <basic-event name="operator-error"/>
      </or>
    </define-gate>
    <define-component name="A" role="private">
      <define-gate name="train"><or><event name="pump-A"/><event name="bus-1"/></or></define-gate>
    </define-component>
    <define-component name="B" role="private">
      <define-gate name="train"><or><event name="pump-B"/><event name="bus-2"/></or></define-gate>
    </define-component>
    <define-component name="C" role="private">
      <define-gate name="train">
        <or><event name="pump-C"/><and><event name="bus-1"/><event name="bus-2"/></and></or>
      </define-gate>
    </define-component>
  </define-fault-tree>

  <define-CCF-group name="pumps" model="beta-factor">
    <members>
      <basic-event name="pump-A"/><basic-event name="pump-B"/><basic-event name="pump-C"/>
    </members>
    <distribution>
      <exponential><parameter name="pump-rate"/><system-mission-time unit="hours"/></exponential>
    </distribution>
    <factor level="3"><float value="0.05"/></factor>
  </define-CCF-group>

  <model-data>
    <define-house-event name="bypass-in-maintenance"><constant value="false"/></define-house-event>
    <define-basic-event name="tank-leaks">
      <exponential><parameter name="leak-rate"/><system-mission-time/></exponential>
    </define-basic-event>
    <define-basic-event name="bus-1"><parameter name="bus-down"/></define-basic-event>
    <define-basic-event name="bus-2"><parameter name="bus-down"/></define-basic-event>
    <define-basic-event name="exchanger-fouled"><float value="0.01"/></define-basic-event>
    <define-basic-event name="operator-error">
      <beta-deviate><float value="2"/><float value="98"/></beta-deviate>
    </define-basic-event>
    <!-- The mean unavailability between tests: rate × interval / 2. -->
    <define-basic-event name="bypass-valve-stuck">
      <div>
        <mul><parameter name="valve-rate"/><parameter name="test-interval"/></mul>
        <int value="2"/>
      </div>
    </define-basic-event>

    <define-parameter name="pump-rate" unit="hours-1">
      <lognormal-deviate>
        <float value="1e-4"/><float value="3"/><float value="0.95"/>
      </lognormal-deviate>
    </define-parameter>
    <define-parameter name="bus-down"><float value="0.002"/></define-parameter>
    <define-parameter name="leak-rate" unit="years-1"><float value="0.004"/></define-parameter>
    <define-parameter name="valve-rate" unit="fit"><float value="5000"/></define-parameter>
    <define-parameter name="test-interval" unit="hours"><float value="2190"/></define-parameter>
  </model-data>
</opsa-mef>
