// Call Notification. Written by slphost openapi from call-notification.yaml: change that, and not this.
import * as rest from 'slphost/rest';

export type CallNotificationTypes = 'CallEvent' | 'CallDirection';
export type CallEvents = 'Busy' | 'NotReachable' | 'NoAnswer' | 'CalledNumber' | 'Answer' | 'Disconnected';
export type AddressDirection = 'Calling' | 'Called';
export type ActionValues = 'Route' | 'Continue' | 'EndCall';

export interface ApiOperations {
  callDirectionNotification: {
    request: {
      body: CallEventNotification;
    };
    response: {
      status: 200;
      body: Action;
    };
  };
  callEventNotification: {
    request: {
      body: CallEventNotification;
    };
    response:
      | {
          status: 200;
        }
      | {
          status: 204;
        };
  };
}
export interface CallEventNotification {
  notificationType: CallNotificationTypes;
  eventDescription: {
    callEvent: CallEvents;
    addressDirection?: AddressDirection;
  };
  callingParticipant: string;
  /**
   * Empty if the caller has given none.
   */
  callingParticipantName?: string;
  calledParticipant: string;
}
export interface Action {
  actionToPerform: ActionValues;
  /**
   * For Route. A sip, sips or tel URI, or a JSIP user.
   */
  routingAddress?: string | null;
  /**
   * For EndCall. The number of an announcement that the caller is to hear first.
   */
  announcementId?: string | null;
}

const description: rest.ApiDescription<ApiOperations> = {
  operations: {
    callDirectionNotification: {
      method: 'POST',
      path: '/calldirection/notification',
      body: { required: true, content: { 'application/json': { $ref: '#/$defs/CallEventNotification' } } },
      responses: { '200': { 'application/json': { $ref: '#/$defs/Action' } }, default: {} },
    },
    callEventNotification: {
      method: 'POST',
      path: '/callevent/notification',
      body: { required: true, content: { 'application/json': { $ref: '#/$defs/CallEventNotification' } } },
      responses: { '200': {}, '204': {}, default: {} },
    },
  },
  schemas: {
    CallEventNotification: {
      type: 'object',
      required: ['notificationType', 'eventDescription', 'callingParticipant', 'calledParticipant'],
      properties: {
        notificationType: { $ref: '#/$defs/CallNotificationTypes' },
        eventDescription: {
          type: 'object',
          required: ['callEvent'],
          properties: {
            callEvent: { $ref: '#/$defs/CallEvents' },
            addressDirection: { $ref: '#/$defs/AddressDirection' },
          },
        },
        callingParticipant: { type: 'string' },
        callingParticipantName: { type: 'string' },
        calledParticipant: { type: 'string' },
      },
    },
    Action: {
      type: 'object',
      required: ['actionToPerform'],
      properties: {
        actionToPerform: { $ref: '#/$defs/ActionValues' },
        routingAddress: { type: ['string', 'null'] },
        announcementId: { type: ['string', 'null'] },
      },
    },
    CallNotificationTypes: { type: 'string', enum: ['CallEvent', 'CallDirection'] },
    CallEvents: {
      type: 'string',
      enum: ['Busy', 'NotReachable', 'NoAnswer', 'CalledNumber', 'Answer', 'Disconnected'],
    },
    AddressDirection: { type: 'string', enum: ['Calling', 'Called'] },
    ActionValues: { type: 'string', enum: ['Route', 'Continue', 'EndCall'] },
  },
};

export const createClient = (options?: Parameters<typeof rest.createClient>[1]) =>
  rest.createClient(description, options);

export const createServer = (
  handlers: rest.RestHandlers<ApiOperations>,
  options?: Parameters<typeof rest.createServer>[2],
) => rest.createServer(description, handlers, options);
