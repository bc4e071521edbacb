openapi: 3.0.3
info:
  title: Call Notification
  version: '1.0'
  description: A call's service tells a server of its events, and asks the server what to do at some of them.
paths:
  /calldirection/notification:
    post:
      operationId: callDirectionNotification
      summary: The call waits for the answer.
      requestBody:
        $ref: '#/components/requestBodies/Notification'
      responses:
        '200':
          description: What is to be done with the call.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Action'
        default:
          description: The server has failed.
  /callevent/notification:
    post:
      operationId: callEventNotification
      summary: The call goes on meanwhile.
      requestBody:
        $ref: '#/components/requestBodies/Notification'
      responses:
        '204':
          description: Noted.
        '200':
          description: Noted. Any body is ignored.
        default:
          description: The server has failed.
components:
  requestBodies:
    Notification:
      required: true
      content:
        application/json:
          schema:
            $ref: '#/components/schemas/CallEventNotification'
  schemas:
    CallEventNotification:
      type: object
      required: [notificationType, eventDescription, callingParticipant, calledParticipant]
      properties:
        notificationType:
          $ref: '#/components/schemas/CallNotificationTypes'
        eventDescription:
          type: object
          required: [callEvent]
          properties:
            callEvent:
              $ref: '#/components/schemas/CallEvents'
            addressDirection:
              $ref: '#/components/schemas/AddressDirection'
        callingParticipant:
          type: string
        callingParticipantName:
          type: string
          description: Empty if the caller has given none.
        calledParticipant:
          type: string
    Action:
      type: object
      required: [actionToPerform]
      properties:
        actionToPerform:
          $ref: '#/components/schemas/ActionValues'
        routingAddress:
          type: string
          nullable: true
          description: For Route. A sip, sips or tel URI, or a JSIP user.
        announcementId:
          type: string
          nullable: true
          description: For EndCall. The number of an announcement that the caller is to hear first.
    CallNotificationTypes:
      type: string
      enum: [CallEvent, CallDirection]
    CallEvents:
      type: string
      enum: [Busy, NotReachable, NoAnswer, CalledNumber, Answer, Disconnected]
    AddressDirection:
      type: string
      enum: [Calling, Called]
    ActionValues:
      type: string
      enum: [Route, Continue, EndCall]
